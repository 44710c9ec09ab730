//! The real kernel under Shuttle, which explores the orders in which threads reach its locks and
//! atomics. A thread that never ends is a failure too.

#[cfg(not(init_shuttle))]
compile_error!(
    "run `cargo test` inside `tests/model/` with `RUSTFLAGS` unset, so that `--cfg init_shuttle` applies"
);

mod activation;
mod changes;
mod explore;
mod parts;
mod scopes;
mod shutdown;
