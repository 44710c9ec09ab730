//! Contenders take turns, in short rounds, so that whatever else the machine does falls on all alike.

use std::time::{Duration, Instant};

use crate::median::median;

const ROUNDS: usize = 201;
const ROUND: Duration = Duration::from_millis(2);

/// A workload that takes longer than a round gets fewer rounds, down to this many.
const FEWEST_ROUNDS: usize = 21;
const ROW: Duration = Duration::from_secs(5);

/// Does its work the given number of times, and says how long that took.
pub type Contender<'a> = (&'static str, Box<dyn FnMut(u64) -> Duration + 'a>);

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Handle::current().block_on(future)
}

/// A contender whose work is this expression, which may await.
macro_rules! contender {
    ($name:literal, $work:expr) => {{
        let run = |times: u64| {
            $crate::harness::block_on(async {
                let began = std::time::Instant::now();
                for _ in 0..times {
                    std::hint::black_box($work);
                }
                began.elapsed()
            })
        };
        (
            $name,
            Box::new(run) as Box<dyn FnMut(u64) -> std::time::Duration>,
        )
    }};
}

pub(crate) use contender;

pub fn time(work: impl FnOnce()) -> Duration {
    let began = Instant::now();
    work();
    began.elapsed()
}

/// The first contender is the baseline, and the second is init. Each ratio is the median of the rounds'.
pub fn compare(workload: &str, target: f64, mut contenders: Vec<Contender<'_>>) {
    let calibrate = |run: &mut dyn FnMut(u64) -> Duration| {
        (0..)
            .map(|power| 1 << power)
            .find(|times| run(*times).min(run(*times)) >= ROUND)
            .unwrap()
    };
    let times: Vec<u64> = contenders
        .iter_mut()
        .map(|(_, run)| calibrate(run))
        .collect();
    let mut round = || {
        contenders
            .iter_mut()
            .zip(&times)
            .map(|((_, run), times)| run(*times).as_secs_f64() / *times as f64)
            .collect::<Vec<_>>()
    };
    let began = Instant::now();
    let rounds: Vec<_> = (0..ROUNDS)
        .take_while(|&done| done < FEWEST_ROUNDS || began.elapsed() < ROW)
        .map(|_| round())
        .collect();
    let ratio = |at: usize| median(rounds.iter().map(|round| round[at] / round[0]).collect());
    let others: Vec<_> = contenders
        .iter()
        .enumerate()
        .skip(2)
        .map(|(at, (name, _))| format!("{name} {:.2}×", ratio(at)))
        .collect();
    // Whatever else the machine does only adds time. That cancels out of a ratio, but not out of this figure.
    let quickest = rounds.iter().map(|round| round[0]).fold(f64::MAX, f64::min);
    let baseline = Duration::from_secs_f64(quickest);
    row(
        workload,
        &format!("{}, {baseline:.1?}", contenders[0].0),
        ratio(1),
        target,
        &others.join(", "),
    );
}

pub fn row(workload: &str, baseline: &str, ratio: f64, target: f64, others: &str) {
    println!(
        "| {workload} | {baseline} | {ratio:.2}× | ≤ {target}×: {} | {others} |",
        verdict(ratio <= target)
    );
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}
