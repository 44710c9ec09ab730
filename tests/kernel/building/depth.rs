//! Guarantee 2: nothing recurses on the depth of the graph. These run on a default worker stack.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use init_async::*;

const LONG: usize = 100_000;

struct Link(#[expect(dead_code, reason = "dropping a chain is what is tested")] Option<Arc<Link>>);

/// `n0` needs `n1` needs … `n{len}`, which the caller adds.
fn chain(len: usize, link: impl Fn() -> Component<Link>) -> Builder {
    (0..len).fold(Registry::builder(), |builder, n| {
        builder.register(link().name(format!("n{n}")).arg(0, format!("n{}", n + 1)))
    })
}

fn end(len: usize) -> Component<Link> {
    Component::value(Link(None)).name(format!("n{len}"))
}

async fn link(next: Arc<Link>) -> Instance<Link> {
    Instance::new(Link(Some(next)))
}

fn on_a_worker(test: impl Future<Output = ()> + Send + 'static) {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap();
    runtime.block_on(runtime.spawn(test)).unwrap();
}

#[test]
fn g2_a_long_chain_builds_starts_stops_and_drops() {
    static DISPOSED: AtomicUsize = AtomicUsize::new(0);
    on_a_worker(async {
        let disposing = |next| async {
            link(next)
                .await
                .on_dispose(|_| async { _ = DISPOSED.fetch_add(1, SeqCst) })
        };
        let builder = chain(LONG, || Component::eager(disposing)).shutdown_timeout(None);
        let registry = builder.register(end(LONG)).build().unwrap();
        registry.start().await.unwrap();
        registry.shutdown().await.unwrap();
        assert_eq!(DISPOSED.load(SeqCst), LONG);
    });
}

#[test]
fn g2_a_long_chain_is_activated_from_its_top_and_dropped_without_shutdown() {
    for scope in [Scope::Singleton, Scope::Service, Scope::Request] {
        on_a_worker(async move {
            let builder = chain(LONG, || {
                Component::singleton(link).map_descriptor(|it| it.with_scope(scope))
            });
            let registry = builder.register(end(LONG)).build().unwrap();
            let request = registry.open_request().unwrap();
            let top = Arc::downgrade(&request.select("n0").get::<Link>().await.unwrap());
            request.close().await.unwrap();
            drop(registry);
            while top.strong_count() > 0 {
                tokio::task::yield_now().await;
            }
        });
    }
}

#[test]
fn g2_a_failure_comes_up_a_long_chain_of_suppliers_with_its_whole_path() {
    on_a_worker(async {
        let lazy = |next: Supplier<Link>| async move {
            next.get().await.map(|it| Instance::new(Link(Some(it))))
        };
        let broken = Component::singleton(|| async { Err::<Instance<Link>, _>("no") })
            .name(format!("n{LONG}"));
        let builder = chain(LONG, || Component::singleton(lazy)).activation_timeout(None);
        let registry = builder.register(broken).build().unwrap();
        let error = registry.select("n0").get::<Link>().await.err().unwrap();
        assert_eq!(error.path().count(), LONG + 1);
        assert!(format!("{error:?}").lines().count() < 300);
    });
}

#[test]
fn g2_a_long_loop_and_a_deep_miss_are_reported_whole() {
    on_a_worker(async {
        let closes = Component::singleton(link)
            .name(format!("n{LONG}"))
            .arg(0, "n0");
        let error = chain(LONG, || Component::singleton(link))
            .register(closes)
            .build()
            .unwrap_err();
        assert_eq!(
            (error.kind(), error.problems()[0].components().len()),
            (ErrorKind::Cycle, LONG + 1)
        );
        let error = chain(LONG, || Component::singleton(link))
            .build()
            .unwrap_err();
        assert_eq!(error.problems()[0].components()[..2], ["n0", "n1"]);
    });
}

#[tokio::test]
async fn g2_stacked_diamonds_are_not_walked_once_for_each_path() {
    let mut builder =
        Registry::builder().register(Component::value(0_u64).name("l200").tag("r200"));
    for n in 0..200 {
        for side in ["l", "r"] {
            let deeper = Component::singleton(|l: Arc<u64>, r: Arc<u64>| async move {
                Instance::new(l.max(r).saturating_add(1))
            });
            builder = builder.register(
                deeper
                    .name(format!("{side}{n}"))
                    .arg(0, format!("l{}", n + 1))
                    .arg(1, format!("r{}", n + 1)),
            );
        }
    }
    let registry = builder.build().unwrap();
    assert_eq!(*registry.select("l0").get::<u64>().await.unwrap(), 200);
    registry.shutdown().await.unwrap();
}

#[test]
fn g2_a_chain_of_large_providers_that_await_suppliers_fits_the_stack() {
    async fn link(next: Option<Supplier<usize>>) -> Result<Instance<usize>, Error> {
        let ballast = std::hint::black_box([1_u8; 32 * 1024]);
        let below = match next {
            Some(next) => *next.get().await?,
            None => 0,
        };
        Ok(Instance::new(
            below + usize::from(std::hint::black_box(&ballast)[below]),
        ))
    }

    let links = (0..40).map(|at| {
        Component::singleton(link)
            .name(format!("link/{at}"))
            .arg(0, format!("link/{}", at + 1))
    });
    let registry = links
        .fold(Registry::builder(), Builder::register)
        .build()
        .unwrap();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_time()
        .build()
        .unwrap();
    let length = runtime.spawn(async move { registry.select("link/0").get::<usize>().await });
    assert_eq!(*runtime.block_on(length).unwrap().unwrap(), 40);
}
