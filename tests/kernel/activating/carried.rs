//! A request's work runs on its caller's task while its waits are short, and goes on without the caller.

use std::sync::Arc;

use futures_util::{FutureExt, future::join};
use init_async::*;
use tokio::{runtime::Handle, sync::Notify, task};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g5_a_lookup_or_closing_of_a_scope_that_is_dropped_or_no_longer_polled_goes_on()
-> Result<(), Error> {
    for is_dropped in [false, true] {
        let log = Log::new();
        let registry = registry([
            log.part("repo").needs("tx").request(),
            log.part("tx")
                .builds(50, End::Well)
                .disposes(20, End::Well)
                .request(),
        ]);
        let scope = registry.open_request()?;
        let repo = scope.select("repo");
        let mut lookup = Box::pin(repo.get::<Unit>());
        assert!((&mut lookup).now_or_never().is_none());
        let _kept = (!is_dropped).then_some(lookup);
        sleep(60).await;
        assert_eq!((log.at("up tx"), log.at("up repo")), (50, 50));

        let mut closing = Box::pin(scope.close());
        assert!((&mut closing).now_or_never().is_none());
        let _kept = (!is_dropped).then_some(closing);
        sleep(30).await;
        assert_eq!(log.at("down tx"), 80);
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g5_a_caller_that_is_no_longer_polled_blocks_no_other_caller_and_gets_its_answer_later()
-> Result<(), Error> {
    let ready = Arc::new(Notify::new());
    let provider = |ready: Arc<Notify>| async move {
        ready.notified().await;
        Instance::new(7_u8)
    };
    let builder = Registry::builder().register(Component::from_arc(ready.clone()));
    let registry = builder.register(Component::request(provider)).build()?;
    let scope = registry.open_request()?;
    let mut first = Box::pin(scope.get::<u8>());
    assert!((&mut first).now_or_never().is_none());
    ready.notify_one();
    let second = scope.get::<u8>().await?;
    assert!(Arc::ptr_eq(&first.await?, &second));
    scope.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn short_waits_stay_on_the_task_of_the_caller() -> Result<(), Error> {
    let provider = || async {
        task::yield_now().await;
        Instance::new(task::id()).on_dispose(|provided_on| async move {
            task::yield_now().await;
            assert_eq!(task::id(), *provided_on);
        })
    };
    let dependent = |id: Arc<task::Id>| async move { Instance::new([*id, task::id()]) };
    let registry = Registry::builder()
        .register(Component::request(provider))
        .register(Component::request(dependent))
        .build()?;
    let scope = registry.open_request()?;
    let request = Handle::current().spawn(async move {
        assert_eq!(*scope.get::<[task::Id; 2]>().await?, [task::id(); 2]);
        scope.close().await
    });
    request.await.unwrap()?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g6_an_input_that_two_dependents_share_is_tried_once() -> Result<(), Error> {
    for end in [End::Well, End::Error] {
        let log = Log::new();
        let registry = registry([
            log.part("handler").needs("repo").needs("tx").request(),
            log.part("repo").needs("tx").request(),
            log.part("tx").builds(5, end).request(),
        ]);
        let scope = registry.open_request()?;
        let (handler, tx) = (scope.select("handler"), scope.select("tx"));
        let (handler, tx) = join(handler.get::<Unit>(), tx.get::<Unit>()).await;
        assert_eq!([handler.is_ok(), tx.is_ok()], [matches!(end, End::Well); 2]);
        assert_eq!(
            log.of("begin").iter().filter(|name| *name == "tx").count(),
            1
        );
        scope.close().await?;
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn short_waits_stay_on_their_callers_while_a_task_waits_for_a_lookup() -> Result<(), Error> {
    let slow = || async {
        sleep(5_000).await;
        Instance::new(0_u8)
    };
    let worker = |slow: Supplier<u8>| async move {
        Instance::new(()).with_task(move |_, _| async move { slow.get().await.map(drop) })
    };
    let short = || async {
        // A caller polls twice before the patrol can take the wait away.
        for _ in 0..4 {
            task::yield_now().await;
        }
        Instance::new(task::id())
    };
    let registry = Registry::builder()
        .register(Component::singleton(slow))
        .register(Component::eager(worker))
        .register(Component::request(short))
        .build()?;
    registry.start().await?;
    sleep(1_000).await;

    let scope = registry.open_request()?;
    let request = Handle::current().spawn(async move {
        assert_eq!(*scope.get::<task::Id>().await?, task::id());
        scope.close().await
    });
    request.await.unwrap()?;
    sleep(5_000).await;
    registry.shutdown().await
}
