//! What the compiler says about each misuse. `TRYBUILD=overwrite` renews the snapshots.

#[test]
fn misuse_is_explained_at_the_users_own_tokens() {
    trybuild::TestCases::new().compile_fail("fail/**/*.rs");
}
