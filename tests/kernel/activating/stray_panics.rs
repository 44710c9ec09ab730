//! Panics in the user code that is easy to forget: a `Display`, a `Drop`.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
};

use init_async::*;

use crate::support::*;

#[derive(Debug)]
struct Unprintable;

impl fmt::Display for Unprintable {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        panic!("planted")
    }
}

impl std::error::Error for Unprintable {}

struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        panic!("planted")
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_that_cannot_be_logged_or_a_payload_that_cannot_be_dropped_is_still_reported()
-> Result<(), Error> {
    async fn throw(_: Arc<u32>) {
        std::panic::panic_any(Bomb)
    }
    let (log, _tracing) = (Log::new(), capture_tracing());
    let registry = builder([log.part("tx").request()])
        .register(Component::request(|| async {
            Err::<Instance<u8>, _>(Unprintable)
        }))
        .register(Component::request(|_: Arc<Unit>| async {
            Instance::new(0_u16).on_dispose(|_| async { Err(Unprintable) })
        }))
        .register(Component::request(|_: Arc<u16>| async {
            Instance::new(0_u32).on_dispose(throw)
        }))
        .build()?;
    let scope = registry.open_request()?;
    assert_eq!(
        scope.get::<u8>().await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    scope.get::<u32>().await?;
    let error = scope.close().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.related()[0].kind()),
        (ErrorKind::Panic, ErrorKind::Dispose)
    );
    assert_eq!(log.at("Failed tx"), 0);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn undelivered_instances_whose_drops_panic_do_not_abort_the_process() -> Result<(), Error> {
    async fn later<T>(make: fn() -> T) -> T {
        sleep(10).await;
        make()
    }
    let registry = Registry::builder()
        .register(Component::service(|| {
            later(|| Err::<Instance<u8>, _>("planted"))
        }))
        .register(Component::service(|| later(|| Instance::new(Bomb))))
        .register(Component::mapped(
            |_: Arc<u8>, _: Arc<Bomb>, _: Arc<Bomb>| (),
        ))
        .build()?;
    assert_eq!(
        registry.get::<()>().await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_task_whose_error_cannot_be_logged_is_restarted() -> Result<(), Error> {
    let _tracing = capture_tracing();
    let task = |runs: Arc<AtomicU8>, _| async move {
        if runs.fetch_add(1, SeqCst) == 0 {
            Err(Unprintable)
        } else {
            Ok(())
        }
    };
    let runs = move || async move {
        Instance::new(AtomicU8::new(0)).with_restarting_task(Restart::at_most(3), task)
    };
    let registry = Registry::builder()
        .register(Component::eager(runs))
        .build()?;
    registry.start().await?;
    sleep(1000).await;
    assert_eq!(registry.get::<AtomicU8>().await?.load(SeqCst), 2);
    registry.shutdown().await
}
