//! How instances are made.

mod activation;
mod busy;
mod cached;
mod carried;
mod cycles;
mod dropped_futures;
mod inputs;
mod retries;
mod stray_panics;
mod unshared;
mod wide;
