//! Guarantee 19: what the registry owns runs on its runtime, whichever runtime asks.

use std::{sync::Arc, thread};

use init_async::*;
use tokio::{
    runtime,
    sync::{mpsc, oneshot},
};

use crate::support::*;

/// Runs `work` on a runtime that ends with it, as a worker of another framework may.
async fn on_a_short_lived_runtime<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    let (report, ended) = oneshot::channel();
    thread::spawn(move || {
        let output = runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(work);
        drop(report.send(output));
    });
    ended.await.unwrap()
}

#[tokio::test]
async fn g19_a_task_outlives_the_runtime_of_the_first_lookup() -> Result<(), Error> {
    // The provider ends at once or waits, and is asked for directly or by a request's component.
    for (builds, asked) in [(0, "worker"), (1, "worker"), (0, "handler"), (1, "handler")] {
        let log = Log::new();
        let worker = log
            .part("worker")
            .builds(builds, End::Well)
            .needs("owned")
            .drains(0)
            .singleton();
        let registry = registry([
            worker,
            log.part("owned").drains(0).service(),
            log.part("handler").needs("worker").request(),
        ]);
        registry.start().await?;
        let scope = registry.open_request()?;
        on_a_short_lived_runtime(async move {
            scope.select(asked).get::<Unit>().await?;
            scope.close().await
        })
        .await?;
        assert_eq!(registry.state(), State::Running);
        registry.shutdown().await?;
        assert_eq!(log.of("drained"), ["worker", "owned"], "{builds} {asked}");
    }
    Ok(())
}

/// Stands for a pool, whose provider spawns a task of its own.
struct Echo(mpsc::UnboundedSender<oneshot::Sender<()>>);

#[tokio::test]
async fn g19_what_a_singletons_provider_spawns_belongs_to_the_registrys_runtime()
-> Result<(), Error> {
    let echo = Component::singleton(|| async {
        let (echo, mut messages) = mpsc::unbounded_channel::<oneshot::Sender<()>>();
        tokio::spawn(async move {
            while let Some(reply) = messages.recv().await {
                reply.send(()).unwrap();
            }
        });
        Instance::new(Echo(echo))
    });
    let registry = Registry::builder().register(echo).build()?;
    let asker = registry.clone();
    let echo: Arc<Echo> = on_a_short_lived_runtime(async move { asker.get().await }).await?;
    let (reply, replied) = oneshot::channel();
    assert!(echo.0.send(reply).is_ok() && replied.await.is_ok());
    registry.shutdown().await
}

#[tokio::test]
async fn g19_a_shutdown_outlives_the_runtime_that_asked_for_it() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("db").disposes(5, End::Well).eager()]);
    registry.start().await?;
    let handle = registry.shutdown_handle();
    on_a_short_lived_runtime(async move { handle.request() }).await;
    registry.stopped().await?;
    assert_eq!(log.of("down"), ["db"]);
    Ok(())
}

#[tokio::test]
async fn g19_a_scope_is_disposed_although_the_runtime_that_dropped_it_ends() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("tx").disposes(5, End::Well).request()]);
    let scope = registry.open_request()?;
    on_a_short_lived_runtime(async move { scope.get::<Unit>().await.map(drop) }).await?;
    registry.shutdown().await?;
    assert_eq!(log.of("down"), ["tx"]);
    Ok(())
}

#[tokio::test]
async fn g14_a_task_that_is_lost_with_its_runtime_has_failed() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("worker").drains(0).eager()]);
    let starter = registry.clone();
    on_a_short_lived_runtime(async move { starter.start().await }).await?;
    assert!(!registry.health().await.is_ready());
    let error = registry.shutdown().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Runtime);
    assert!(
        error.to_string().contains("a task of `worker` was lost"),
        "{error}"
    );
    assert_eq!(log.of("Failed"), ["worker"]);
    Ok(())
}
