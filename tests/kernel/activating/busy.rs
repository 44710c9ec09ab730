//! Time limits on code that never waits, and yields only when Tokio's budget for its task is spent.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use init_async::*;

/// Like a consumer with a backlog. It ends, long after every limit, so that a test fails instead of hanging.
async fn busy() {
    for _ in 0..1_000_000 {
        tokio::task::consume_budget().await;
    }
}

/// A paused clock does not move by itself while a task can run.
fn run_the_clock() {
    tokio::spawn(async {
        loop {
            tokio::time::advance(Duration::from_millis(20)).await;
        }
    });
}

fn registry(component: Component<()>) -> Registry {
    run_the_clock();
    let second = Duration::from_secs(1);
    Registry::builder()
        .register(component)
        .activation_timeout(second)
        .dispose_timeout(second)
        .build()
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn g6_a_busy_provider_times_out() {
    let registry = registry(Component::singleton(|| async {
        busy().await;
        Instance::new(())
    }));
    assert_eq!(
        registry.get::<()>().await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
}

#[tokio::test(start_paused = true)]
async fn g12_a_busy_disposer_times_out() -> Result<(), Error> {
    let registry = registry(Component::request(|| async {
        Instance::new(()).on_dispose(|_| busy())
    }));
    let scope = registry.open_request()?;
    scope.get::<()>().await?;
    assert_eq!(scope.close().await.unwrap_err().kind(), ErrorKind::Timeout);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g10_a_busy_task_is_aborted_before_its_disposer_runs() -> Result<(), Error> {
    let was_gone = Arc::new(AtomicBool::new(false));
    let seen = was_gone.clone();
    let registry = registry(Component::eager(move || {
        let (seen, held) = (seen.clone(), Arc::new(()));
        let weak = Arc::downgrade(&held);
        let instance = Instance::new(()).with_task(|_, _| async move {
            busy().await;
            drop(held)
        });
        std::future::ready(
            instance
                .on_dispose(move |_| async move { seen.store(weak.strong_count() == 0, SeqCst) }),
        )
    }));
    registry.start().await?;
    assert_eq!(
        registry.shutdown().await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    assert!(was_gone.load(SeqCst));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_busy_health_check_times_out() -> Result<(), Error> {
    let check = |_| async { busy().await };
    let registry = registry(Component::eager(move || async move {
        Instance::new(()).with_health_check(check)
    }));
    registry.start().await?;
    assert_eq!(
        registry.health().await.checks[0]
            .result
            .as_ref()
            .unwrap_err()
            .kind(),
        ErrorKind::Timeout
    );
    registry.shutdown().await
}
