//! Running one model under many schedules.
//!
//! `MODEL_SCHEDULES` is how many each of the four schedulers tries, and `MODEL_SEED` chooses them.
//! A failure prints its schedule, and may then abort the process as the kernel's guards are dropped.

use shuttle::{
    Config, Runner,
    future::block_on,
    scheduler::{PctScheduler, RandomScheduler},
    thread::{self, JoinHandle},
};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

/// Random schedules find races that take many switches, and PCT those where one thread is long held up.
pub fn explore<F: Future<Output = ()>>(model: impl Fn() -> F + Copy + Send + Sync + 'static) {
    let (schedules, seed) = (
        setting("MODEL_SCHEDULES", 300) as usize,
        setting("MODEL_SEED", 0),
    );
    let mut config = Config::new();
    config.stack_size = 1 << 19;
    // The warning is that all orderings are modelled as `SeqCst`.
    config.silence_warnings = true;
    let run = move || block_on(model());
    Runner::new(
        RandomScheduler::new_from_seed(seed, schedules),
        config.clone(),
    )
    .run(run);
    for depth in [2, 3, 5] {
        Runner::new(
            PctScheduler::new_from_seed(seed, depth, schedules),
            config.clone(),
        )
        .run(run);
    }
}

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    thread::spawn(|| block_on(work))
}
