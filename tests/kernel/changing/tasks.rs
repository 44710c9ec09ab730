//! Ordinary tasks follow one another, and their failures end no more than they touch.

use tokio::sync::Notify;

use super::*;

#[tokio::test(start_paused = true)]
async fn g25_a_worker_pauses_only_for_its_own_predecessor() -> Result<(), Error> {
    let log = Log::new();
    let slow = |name| log.part(name).disposes(3 * SECOND, End::Well);
    let registry = start(builder([
        slow("db").singleton(),
        slow("worker").needs("db").drains(10).eager(),
    ]))
    .await;
    for _ in 0..20 {
        sleep(500).await;
        registry.restart("db").await?;
    }
    sleep(100).await;
    assert_eq!(
        log.times("running worker")[1..],
        (1..=20).map(|n| n * 500 + 10).collect::<Vec<_>>()
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g25_the_task_of_an_instance_in_use_is_told_to_stop_at_the_dispose_timeout()
-> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([log.part("client").drains(5).eager()])).await;
    let stream = user_of(&registry, "client").await;
    registry.restart("client").await?;
    sleep(MINUTE).await;
    assert_eq!(
        (log.times("running client"), log.of("closing").len()),
        (vec![0, 10_005], 0)
    );
    stream.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g25_a_task_that_is_finishing_has_until_the_retire_timeout() -> Result<(), Error> {
    for (takes, ends) in [(MINUTE, MINUTE), (FOREVER, 10 * MINUTE + 100)] {
        let log = Log::new();
        let registry = start(builder([
            log.part("db").singleton(),
            log.part("worker").needs("db").drains(takes).eager(),
        ]))
        .await;
        sleep(1).await;
        let finished = registry.restart("db").await?.finished().await;
        assert_eq!(log.at("closing db"), ends + 1);
        assert_eq!(
            finished.is_err_and(|error| error.to_string().contains("`retire_timeout`")),
            takes == FOREVER
        );
        drop(registry.shutdown().await);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g25_a_component_with_a_dispose_timeout_of_its_own_keeps_that() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(builder([log
        .part("worker")
        .drains(FOREVER)
        .eager()
        .dispose_timeout(ms(700))]))
    .await;
    sleep(1).await;
    let error = registry
        .restart("worker")
        .await?
        .finished()
        .await
        .unwrap_err();
    assert_eq!((error.kind(), log.now()), (ErrorKind::Timeout, 701));
    drop(registry.shutdown().await);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g25_no_task_begins_before_its_change_has_switched() -> Result<(), Error> {
    for is_exclusive in [false, true] {
        let log = Log::new();
        let feed = log.part("feed").drains(0).eager();
        let api = log
            .part("api")
            .needs("feed")
            .builds(100, End::Well)
            .fails_in_runs([2])
            .eager();
        let registry = start(builder([
            if is_exclusive { feed.exclusive() } else { feed },
            api,
        ]))
        .await;
        registry.restart("feed").await.unwrap_err();
        sleep(1).await;
        assert_eq!(
            log.times("running feed")[1..],
            if is_exclusive { vec![300] } else { vec![] }
        );
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g26_a_provider_that_needs_the_task_of_an_exclusive_dependency_still_gets_it()
-> Result<(), Error> {
    let (logged, _guard) = capture_tracing();
    let client =
        async || Instance::new(Notify::new()).with_task(async |client, _| client.notify_one());
    let api = async |client: Arc<Notify>| {
        client.notified().await;
        Instance::new(())
    };
    let client = Component::singleton(client).name("client").exclusive();
    let registry = start(
        Registry::builder()
            .register(client)
            .register(Component::eager(api)),
    )
    .await;
    registry.restart("client").await?;
    assert!(logged().contains("`with_backing_task`"), "{}", logged());
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g14_the_failure_of_a_replaced_instances_task_is_only_logged() -> Result<(), Error> {
    let log = Log::new();
    let (logged, _guard) = capture_tracing();
    let client = async |password: Arc<Unit>| {
        Instance::new(()).with_task(async move |_, stop| match password.run {
            1 => stop
                .run_until_cancelled(sleep(SECOND))
                .await
                .map_or(Ok(()), |()| Err("revoked")),
            _ => Ok(()),
        })
    };
    let registry =
        start(builder([log.part("password").singleton()]).register(Component::eager(client))).await;
    let stream = registry.open_request()?;
    stream.get::<()>().await?;
    registry.restart("password").await?;
    sleep(2 * SECOND).await;
    assert!(
        logged().contains("revoked") && registry.health().await.is_ready(),
        "{}",
        logged()
    );
    stream.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g26_a_task_that_restarts_an_exclusive_component_which_it_holds_is_not_told_ok()
-> Result<(), Error> {
    let log = Log::new();
    let (tell, mut told) = tokio::sync::mpsc::unbounded_channel();
    let worker = move |lock: Arc<Unit>, lookup: Lookup| {
        let tell = tell.clone();
        async move {
            Instance::new(()).with_task(async move |_, _| {
                if lock.run == 1 {
                    tell.send(lookup.restart("lock").await).unwrap();
                }
            })
        }
    };
    let registry = start(
        builder([log.part("lock").singleton().exclusive()]).register(Component::eager(worker)),
    )
    .await;
    assert_eq!(
        told.recv().await.unwrap().unwrap_err().kind(),
        ErrorKind::Changing
    );
    sleep(1).await;
    assert_eq!(unit(&registry, "lock").await?.run, 2);
    registry.shutdown().await
}
