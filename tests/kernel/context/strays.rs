//! Work that outlives the thread, the runtime or the caller that began it.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::join};
use init_async::*;
use tokio::{runtime::Runtime, time::timeout};

use crate::support::*;

fn runtime() -> Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap()
}

#[test]
fn g18_a_closing_keeps_its_limits_when_it_began_on_a_plain_thread_or_a_runtime_that_ends() {
    for is_plain in [true, false] {
        let (home, log) = (
            runtime(),
            Arc::new(std::sync::Mutex::new(Vec::<&str>::new())),
        );
        let deaf = |log: Arc<std::sync::Mutex<Vec<&'static str>>>| async move {
            Instance::new(())
                .with_task(|_, _| std::future::pending::<()>())
                .on_dispose(move |_| async move { log.lock().unwrap().push("disposed") })
        };
        let builder = Registry::builder()
            .register(Component::from_arc(log.clone()))
            .register(Component::request(deaf));
        let registry = home.block_on(async { builder.build() }).unwrap();
        let scope = registry.open_request().unwrap();
        home.block_on(scope.get::<()>()).unwrap();
        if is_plain {
            assert!(scope.close().now_or_never().is_none());
        } else {
            runtime().block_on(async { timeout(ms(10), scope.close()).await.unwrap_err() });
        }
        let closed = home.block_on(async { timeout(Duration::from_secs(60), scope.close()).await });
        assert_eq!(closed.unwrap().unwrap_err().kind(), ErrorKind::Timeout);
        assert_eq!(*log.lock().unwrap(), ["disposed"]);
    }
}

#[test]
fn g19_timeouts_work_where_it_was_started_while_the_runtime_that_built_it_is_idle() {
    let quick = Component::singleton(|| tokio::task::yield_now().map(|()| Instance::new(1_u8)));
    let stuck = Component::singleton(std::future::pending::<Instance<u16>>);
    let first = runtime();
    let registry = first.block_on(async {
        let registry = Registry::builder()
            .register(quick)
            .register(stuck)
            .build()
            .unwrap();
        registry
            .get::<u8>()
            .await
            .map(|_| registry.clone())
            .unwrap()
    });
    runtime().block_on(async {
        registry.start().await.unwrap();
        let stuck = timeout(Duration::from_secs(600), registry.get::<u16>()).await;
        assert_eq!(stuck.unwrap().unwrap_err().kind(), ErrorKind::Timeout);
        registry.shutdown().await.unwrap();
    });
}

#[tokio::test(start_paused = true)]
async fn finish_waits_for_a_service_that_is_being_made_of_what_it_ends() -> Result<(), Error> {
    let log = Log::new();
    let tx = Component::request(|| async { Instance::new(1_u8) });
    let repo = Component::service(|_: Arc<u8>| sleep(30).map(|()| Instance::new(2_u16)));
    let registry = Registry::builder().register(tx).register(repo).build()?;
    let scope = registry.open_request()?;
    let (repo, finished) = join(
        scope.get::<u16>(),
        scope
            .finish::<u8>()
            .map(|result| result.map(|()| log.now())),
    )
    .await;
    assert_eq!((*repo?, finished?), (2, 30));
    scope.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g12_a_shutdown_reports_the_error_of_a_closing_whose_caller_was_dropped()
-> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("tx").disposes(20, End::Error).request()]);
    let scope = registry.open_request()?;
    scope.get::<Unit>().await?;
    assert!(scope.close().now_or_never().is_none());
    assert_eq!(
        registry.shutdown().await.unwrap_err().kind(),
        ErrorKind::Dispose
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g12_a_singleton_that_replaced_a_service_is_dropped_like_any_other() -> Result<(), Error> {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("planted")
        }
    }
    type Part = dyn Send + Sync;
    let old = Component::service(|| async { Instance::new(()).on_dispose(|_| async {}) })
        .provides::<Part>(|it| it);
    let owner = Component::singleton(|_: Arc<Part>| async { Instance::new(1_u8) });
    let registry = Registry::builder()
        .register(old.name("part"))
        .register(owner)
        .build()?;
    registry.get::<u8>().await?;
    registry.replace(
        "part",
        Component::singleton(|| async { Instance::new(Bomb) }).provides::<Part>(|it| it),
    )?;
    registry.get::<Bomb>().await?;
    assert_eq!(
        registry.shutdown().await.unwrap_err().kind(),
        ErrorKind::Panic
    );
    Ok(())
}
