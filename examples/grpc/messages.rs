//! The messages of `ledger.Ledger`. With a `.proto` file, `tonic-prost-build` would write these.

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Entry {
    #[prost(int64, tag = "1")]
    pub(crate) amount: i64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Total {
    #[prost(int64, tag = "1")]
    pub(crate) sum: i64,
}
