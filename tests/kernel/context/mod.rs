//! Which runtime and which span work runs in.

mod other_runtimes;
mod strays;
