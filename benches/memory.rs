//! Allocation on the hot paths, memory for each component, and a soak of what must stay flat.

mod configs;
mod graphs;

use std::{hint::black_box, sync::Arc};

use init_async::{Component, Error, Instance, Registry, Retention, config::Sources};
use peak_alloc::PeakAlloc;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const MILLION: usize = 1_000_000;

/// The most that the heap grew by while `work` ran `times` times.
async fn peak(
    times: usize,
    mut work: impl AsyncFnMut(usize) -> Result<(), Error>,
) -> Result<usize, Error> {
    let before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    for n in 0..times {
        work(n).await?;
    }
    Ok(HEAP.peak_usage().saturating_sub(before))
}

fn row(what: &str, result: String, met: bool) {
    println!(
        "| {what} | {result} | {} |",
        if met { "met" } else { "MISSED" }
    );
}

/// Flat means that a million rounds need no more room than a few thousand did, give or take a page or two.
async fn soak(
    what: &str,
    mut work: impl AsyncFnMut(usize) -> Result<(), Error>,
) -> Result<(), Error> {
    let (few, many) = (
        peak(10_000, &mut work).await?,
        peak(MILLION, &mut work).await?,
    );
    row(
        what,
        format!("peak {few} B in 10,000, {many} B in a million"),
        many <= few + 16_384,
    );
    Ok(())
}

#[derive(serde::Deserialize)]
struct Database {
    password: u64,
}

async fn changes() -> Result<(), Error> {
    let folder = tempfile::tempdir().unwrap();
    let write = |n: usize| {
        std::fs::write(folder.path().join("app.toml"), format!("db.password = {n}")).unwrap()
    };
    write(0);
    let pool = async |db: Arc<Database>| {
        Instance::new(db.password)
            .with_task(|_, stop| stop.cancelled_owned())
            .on_dispose(async |_| {})
    };
    let registry = Registry::builder()
        .config(Sources::new().file(folder.path().join("app.toml")))
        .config_bean::<Database>("db")
        .register(Component::eager(pool))
        .register(Component::given::<usize>())
        .register(
            Component::singleton(async || Instance::new(0_u8).on_dispose(async |_| {}))
                .per::<usize>(),
        )
        .retain::<usize>(Retention::at_most(1000))
        .build()?;
    registry.start().await?;

    let mut passwords = 1..;
    let mut reload = async |_| {
        write(passwords.next().unwrap());
        registry.reload().await?.finished().await
    };
    let (few, many) = (
        peak(100, &mut reload).await?,
        peak(10_000, &mut reload).await?,
    );
    row(
        "Reloads that replace a pool",
        format!("peak {few} B in 100, {many} B in 10,000"),
        many <= few + 16_384,
    );

    let mut keys = 0_usize..;
    soak("Distinct keys through a cap of 1,000", async |_| {
        let scope = registry.open_request()?.with(keys.next().unwrap())?;
        scope.get::<u8>().await?;
        // As the next request's arrival would, this lets evictions run.
        tokio::task::yield_now().await;
        scope.close().await
    })
    .await?;
    registry.shutdown().await
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    println!("| Memory | Result | Target |\n|---|---|---|");
    let registry = Registry::builder()
        .register(Component::value(1_u8).provides::<dyn Send + Sync>(|it| it))
        .register(Component::service(|_: Arc<u8>| async {
            Instance::new(2_u16).on_dispose(|_| async {})
        }))
        .register(Component::service(|| async {
            Instance::new(3_i16).on_dispose(|_| tokio::task::yield_now())
        }))
        .register(Component::request(|_: Arc<u16>| async {
            Instance::new(4_u32).on_dispose(|_| async {})
        }))
        .register(Component::value('a').name("a").primary())
        .register(Component::value('b').name("b"))
        .build()?;
    let (supplier, switched) = (registry.supply::<u8>()?, registry.supply::<char>()?);
    for state in ["as built", "after a change of primary"] {
        let hot = async |_| {
            black_box((
                supplier.get().await?,
                switched.get().await?,
                registry.get::<char>().await?,
            ));
            black_box((
                registry.get::<u8>().await?,
                registry.get::<dyn Send + Sync>().await?,
            ));
            Ok(())
        };
        peak(1, hot).await?;
        let allocated = peak(1000, hot).await?;
        row(
            &format!("`Supplier::get` and `registry.get`, {state}"),
            format!("{allocated} B allocated"),
            allocated == 0,
        );
        registry.set_primary::<char>("b")?;
    }

    soak("Request scopes", async |_| {
        let scope = registry.open_request()?;
        scope.get::<u32>().await?;
        scope.close().await
    })
    .await?;
    let before = HEAP.current_usage();
    drop(
        (0..100_000)
            .map(|_| registry.open_request())
            .collect::<Vec<_>>(),
    );
    let kept = HEAP.current_usage().saturating_sub(before);
    row(
        "A burst of 100,000 open scopes",
        format!("{kept} B kept for reuse"),
        kept < 256 * 1024,
    );
    soak("Disposable `service` lookups", async |_| {
        registry.get::<u16>().await.map(drop)
    })
    .await?;
    soak("The same, with a disposer that waits", async |_| {
        registry.get::<i16>().await.map(drop)
    })
    .await?;
    soak("Distinct selectors", async |n| {
        registry
            .select(format!("tag {n}"))
            .first::<u8>()
            .await
            .map(drop)
    })
    .await?;
    registry.shutdown().await?;
    changes().await?;

    for (shape, builder) in graphs::SHAPES {
        let (size, before, mut started) = (100_000, HEAP.current_usage(), 0);
        let most = peak(1, async |_| {
            let registry = builder(size).build()?;
            registry.start().await?;
            started = HEAP.current_usage() - before;
            registry.shutdown().await
        });
        let (most, started) = (most.await? / size, started / size);
        row(
            &format!("Each of 100,000 components, {shape}"),
            format!("{started} B once started, {most} B at the peak"),
            started <= 1024,
        );
    }
    let folder = tempfile::tempdir().unwrap();
    for notation in configs::NOTATIONS {
        let mut peaks = Vec::new();
        for beans in [configs::FEW_BEANS, 10 * configs::FEW_BEANS] {
            let sources = configs::write(folder.path(), notation, beans);
            let build = async |_| {
                configs::build(&sources);
                Ok(())
            };
            peaks.push(peak(1, build).await? as f64);
        }
        let (what, ratio) = (
            format!("Reading 60,000 keys: `.{notation}`"),
            peaks[1] / peaks[0],
        );
        row(
            &what,
            format!("peak {:.0} MB, {ratio:.1}× that of 6,000", peaks[1] / 1e6),
            ratio <= 13.0,
        );
    }
    Ok(())
}
