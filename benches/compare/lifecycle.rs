//! Starting and stopping: against the best that the graph allows, and as the graph grows.

use std::{sync::Arc, time::Duration};

use froodi::{DefaultScope::App, Inject, async_impl::Container, registry};
use init_async::{Component, Instance, Registry};
use tokio::time::sleep;

use crate::{
    graphs::SHAPES,
    harness::{block_on, row, time},
    median::median,
};

struct Part {
    start: Duration,
    stop: Duration,
    /// Earlier parts only.
    needs: Vec<usize>,
}

/// Start time over the critical path, and stop time over the sum of each layer's slowest.
fn ratios(parts: &[Part]) -> [f64; 2] {
    let (mut ready, mut layers) = (Vec::new(), vec![0; parts.len()]);
    for part in parts {
        ready.push(
            part.needs
                .iter()
                .map(|need| ready[*need])
                .max()
                .unwrap_or(Duration::ZERO)
                + part.start,
        );
    }
    let mut slowest = vec![Duration::ZERO; parts.len()];
    for (at, part) in parts.iter().enumerate().rev() {
        part.needs
            .iter()
            .for_each(|need| layers[*need] = layers[*need].max(layers[at] + 1));
        slowest[layers[at]] = slowest[layers[at]].max(part.stop);
    }

    let component = |(
        at,
        &Part {
            start,
            stop,
            ref needs,
        },
    ): (usize, &Part)| {
        let provider = move || async move {
            sleep(start).await;
            Instance::new(()).on_dispose(move |_| sleep(stop))
        };
        needs.iter().fold(
            Component::eager(provider).name(at.to_string()),
            |it, need| it.after(need.to_string()),
        )
    };
    let registry = parts
        .iter()
        .enumerate()
        .map(component)
        .fold(Registry::builder(), |all, it| all.register(it))
        .build()
        .unwrap();
    let (start, stop) = (
        time(|| block_on(registry.start()).unwrap()),
        time(|| block_on(registry.shutdown()).unwrap()),
    );
    [
        start.div_duration_f64(ready.into_iter().max().unwrap()),
        stop.div_duration_f64(slowest.into_iter().sum()),
    ]
}

fn uneven(seed: u64) -> Vec<Part> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut part = |at: usize| Part {
        start: Duration::from_millis(random.u64(5..100)),
        stop: Duration::from_millis(random.u64(5..100)),
        needs: (0..random.usize(..=at.min(3)))
            .map(|_| random.usize(..at))
            .collect(),
    };
    (0..40).map(&mut part).collect()
}

const FIFTY: Duration = Duration::from_millis(50);

/// froodi has no start, so a component that needs the twenty is asked for.
fn froodi_ratios() -> [f64; 2] {
    struct Slow<const N: u8>;
    struct Group<const N: u8>;
    macro_rules! container {
        ($($group:literal: $($n:literal)*;)*) => {
            Container::new(registry! { scope(App) [
                $($(provide(async || { sleep(FIFTY).await; Ok(Slow::<$n>) }, finalizer = async |_: Arc<Slow<$n>>| sleep(FIFTY).await),)*)*
                $(provide(async |$(_: Inject<Slow<$n>>),*| Ok(Group::<$group>)),)*
                provide(async |$(_: Inject<Group<$group>>),*| Ok(())),
            ]})
        };
    }
    let container = container!(0: 0 1 2 3 4 5 6 7 8 9; 1: 10 11 12 13 14 15 16 17 18 19;);
    [
        time(|| drop(block_on(container.get::<()>()).unwrap())),
        time(|| block_on(container.close())),
    ]
    .map(|it| it.div_duration_f64(FIFTY))
}

pub fn start_and_stop() {
    let twenty: Vec<_> = (0..20)
        .map(|_| Part {
            start: FIFTY,
            stop: FIFTY,
            needs: Vec::new(),
        })
        .collect();
    let (even, froodi): (Vec<_>, _) = ((0..9).map(|_| ratios(&twenty)).collect(), froodi_ratios());
    let random: Vec<_> = (0..9).map(|seed| ratios(&uneven(seed))).collect();
    for (at, (verb, best)) in [
        ("Start", "the critical path"),
        ("Stop", "each layer's slowest"),
    ]
    .into_iter()
    .enumerate()
    {
        row(
            &format!("{verb} 20 × 50 ms"),
            "50 ms",
            median(even.iter().map(|it| it[at]).collect()),
            1.1,
            &format!("froodi {:.2}×", froodi[at]),
        );
        row(
            &format!("{verb} uneven random graphs, worst of 9"),
            best,
            random.iter().map(|it| it[at]).fold(0.0, f64::max),
            1.1,
            "",
        );
    }
}

pub fn scale() {
    for (shape, builder) in SHAPES {
        // On a worker, with its default 2 MiB stack.
        let life = move |size| {
            let whole = async move {
                let registry = builder(size).build().unwrap();
                registry.start().await.unwrap();
                registry.shutdown().await.unwrap();
            };
            time(|| block_on(tokio::spawn(whole)).unwrap()).as_secs_f64()
        };
        let rounds: Vec<_> = (0..7)
            .map(|_| {
                (
                    median((0..5).map(|_| life(10_000)).collect()),
                    life(100_000),
                )
            })
            .collect();
        let baseline = format!(
            "10,000, {:.0} ms",
            median(rounds.iter().map(|it| it.0 * 1e3).collect())
        );
        let ratio = median(rounds.iter().map(|(small, large)| large / small).collect());
        row(
            &format!("Build, start, stop and drop 100,000: {shape}"),
            &baseline,
            ratio,
            13.0,
            "",
        );
    }
}
