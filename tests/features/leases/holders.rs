//! Who holds a lease, and how it passes on.

use init_async::{CancellationToken, Instances, Named, State};

use super::*;
use crate::support::FOREVER;

#[tokio::test(start_paused = true)]
async fn g45_only_the_holder_works_and_the_listing_says_who_that_is() -> Test {
    let cluster = Cluster::new();
    let a = cluster.start(cluster.worker("a", 0)).await?;
    let b = cluster.start(cluster.worker("b", 0)).await?;
    sleep(600_000).await;
    assert_eq!(cluster.log.all(), ["begin a1"]);
    assert_eq!(a.leases(), [LeaseState::Held { number: 1 }]);
    let listing = a.registry.components().to_string();
    assert!(
        listing.contains("active, lease held as number 1"),
        "{listing}"
    );
    let process = format!("{}/", std::process::id());
    assert!(
        matches!(&b.leases()[..], [LeaseState::HeldElsewhere { holder }] if holder.contains(&process))
    );
    assert!(b.registry.health().await.is_ready());
    assert_eq!(b.troubles().await, []);
    b.registry.shutdown().await?;
    assert_eq!(cluster.log.all(), ["begin a1"]);
    Ok(a.registry.shutdown().await?)
}

#[tokio::test(start_paused = true)]
async fn g45_all_tasks_of_a_factory_share_a_lease_and_backing_tasks_need_none() -> Test {
    let cluster = Cluster::new();
    let factory = |replica: &'static str| {
        let log = cluster.log.clone();
        let instance = move |name: &'static str| {
            let log = log.clone();
            let backing = log.clone();
            let instance = Instance::new(Worker)
                .with_task(move |_, _| async move { log.push(format!("task {replica} {name}")) })
                .with_backing_task(move |_, _| async move {
                    backing.push(format!("backing {replica}"))
                });
            (name, instance)
        };
        let provider = move || std::future::ready(Instances::from_iter(["x", "y"].map(&instance)));
        Component::eager(provider).on_one_replica().on_one_replica()
    };
    let a = cluster.start(factory("a")).await?;
    let _b = cluster.start(factory("b")).await?;
    sleep(60_000).await;
    // The tasks have ended, and the lease stays where it is.
    let mut tasks = cluster.log.of("task");
    tasks.sort();
    assert_eq!(tasks, ["a x", "a y"]);
    assert_eq!(cluster.log.of("backing"), ["a", "a", "b", "b"]);
    assert_eq!(a.leases(), [LeaseState::Held { number: 1 }]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g45_each_copy_of_a_driven_component_has_its_own_lease() -> Test {
    let cluster = Cluster::new();
    let shards =
        async || Instances::from_iter([("x", Instance::new(1_u8)), ("y", Instance::new(2))]);
    let worker = async |_: Named<u8>| Instance::new(Worker).with_task(async |_, _| {});
    let builder = Registry::builder()
        .register(Component::singleton(shards).name("shards"))
        .register(Component::value(3_u8).name("z"))
        .register(
            Component::eager(worker)
                .name("work")
                .on_one_replica()
                .driven_by::<u8>(),
        );
    let a = cluster.start_from(builder, Line::Up).await?;
    let components = a.registry.components().components.into_iter();
    let mut names: Vec<_> = components
        .flat_map(|it| it.leases)
        .map(|it| it.name)
        .collect();
    names.sort();
    assert_eq!(names, ["work[shards][x]", "work[shards][y]", "work[z]"]);
    assert_eq!(a.leases(), vec![LeaseState::Held { number: 1 }; 3]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_a_shutdown_keeps_the_lease_until_the_work_has_stopped_and_then_gives_it_up() -> Test {
    let cluster = Cluster::new();
    let builder = Registry::builder()
        .dispose_timeout(None)
        .shutdown_timeout(None);
    let builder = builder.register(cluster.worker("a", 100_000));
    let a = cluster.start_from(builder, Line::Up).await?;
    let _b = cluster.start(cluster.worker("b", 0)).await?;
    a.registry.shutdown().await?;
    sleep(3_000).await;
    assert_eq!(
        cluster.log.all(),
        ["begin a1", "told a1", "end a1", "begin b2"]
    );
    assert_eq!(cluster.log.at("end a1"), 100_002);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_the_lease_of_work_that_had_to_be_aborted_is_given_up_too() -> Test {
    let cluster = Cluster::new();
    let a = cluster.start(cluster.worker("a", FOREVER)).await?;
    let _b = cluster.start(cluster.worker("b", 0)).await?;
    assert!(a.registry.shutdown().await.is_err());
    sleep(3_000).await;
    assert_eq!(
        cluster.log.all(),
        ["begin a1", "told a1", "end a1", "begin b2"]
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_a_lease_that_is_granted_amid_the_shutdown_is_given_up_unused() -> Test {
    let cluster = Cluster::new();
    let builder = Registry::builder().register(cluster.worker("a", 0));
    let a = cluster.start_from(builder, Line::Slow(1_000)).await?;
    a.registry.shutdown().await?;
    let _b = cluster.start(cluster.worker("b", 0)).await?;
    assert_eq!(cluster.log.all(), ["begin b2"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_a_holder_that_is_cut_off_stops_before_another_begins_and_stands_again() -> Test {
    for line in [Line::Refusing, Line::Silent] {
        let cluster = Cluster::new();
        let a = cluster.start(cluster.worker("a", FOREVER)).await?;
        let b = cluster.start(cluster.worker("b", 0)).await?;
        a.set_line(line);
        sleep(60_000).await;
        let times = ["told a1", "end a1", "begin b2"].map(|it| cluster.log.at(it));
        assert_eq!(times, [10_000, 13_500, 15_001]);
        assert_eq!(a.registry.state(), State::Running);
        assert_eq!(a.leases(), [LeaseState::Unknown]);
        assert_eq!(a.troubles().await, [TroubleKind::Lease]);
        assert!(a.registry.health().await.is_ready());

        a.set_line(Line::Up);
        b.registry.shutdown().await?;
        sleep(5_000).await;
        assert_eq!(cluster.log.of("begin"), ["a1", "b2", "a3"]);
        assert_eq!(a.troubles().await, []);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_the_term_counts_from_the_request_and_not_from_its_answer() -> Test {
    let cluster = Cluster::new();
    let builder = Registry::builder().register(cluster.worker("a", FOREVER));
    let a = cluster.start_from(builder, Line::Slow(2_500)).await?;
    // The renewal is sent at 5.5 s, and answered at 8 s.
    sleep(6_000).await;
    a.set_line(Line::Refusing);
    sleep(60_000).await;
    assert_eq!(cluster.log.at("end a1"), 5_500 + 13_500);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_a_short_outage_is_a_trouble_and_stops_nothing() -> Test {
    let cluster = Cluster::new();
    let a = cluster.start(cluster.worker("a", 0).critical()).await?;
    a.set_line(Line::Refusing);
    sleep(7_000).await;
    let health = a.registry.health().await;
    assert_eq!(health.to_string(), "running\nwork: its lease is failing\n");
    assert!(format!("{:?}", health.troubles[0].error).contains("connection refused"));
    assert!(!health.is_ready());
    a.set_line(Line::Up);
    sleep(60_000).await;
    assert_eq!(cluster.log.all(), ["begin a1"]);
    assert_eq!(a.troubles().await, []);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_a_store_that_never_answers_fails_neither_the_start_nor_the_shutdown() -> Test {
    let cluster = Cluster::new();
    let builder = Registry::builder().register(cluster.worker("a", 0));
    let a = cluster.start_from(builder, Line::Silent).await?;
    sleep(600_000).await;
    assert_eq!(a.troubles().await, [TroubleKind::Lease]);
    a.registry.shutdown().await?;
    let b = cluster.start(cluster.worker("b", 0)).await?;
    b.set_line(Line::Silent);
    b.registry.shutdown().await?;
    assert_eq!(cluster.log.of("begin"), ["b1"]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_work_that_fails_as_it_loses_its_lease_ends_no_process() -> Test {
    let cluster = Cluster::new();
    let worker = async || {
        let fail = async |_, stop: CancellationToken| {
            stop.cancelled().await;
            Err("interrupted")
        };
        Instance::new(Worker).with_task(fail)
    };
    let a = cluster
        .start(Component::eager(worker).on_one_replica())
        .await?;
    a.set_line(Line::Refusing);
    sleep(60_000).await;
    assert_eq!(a.registry.state(), State::Running);
    Ok(a.registry.shutdown().await?)
}

#[tokio::test(start_paused = true)]
async fn g46_work_is_dropped_at_once_if_the_store_has_let_the_lease_go() -> Test {
    let cluster = Cluster::new();
    let _a = cluster.start(cluster.worker("a", FOREVER)).await?;
    let Acquisition::Refused { holder } = cluster.store.acquire("work", "operator").await? else {
        panic!("the lease is free");
    };
    cluster.store.release("work", &holder).await?;
    sleep(5_000).await;
    assert_eq!(cluster.log.all(), ["begin a1", "end a1", "begin a2"]);
    assert_eq!(cluster.log.at("end a1"), 3_000);
    assert_eq!(cluster.log.at("begin a2"), 4_000);
    Ok(())
}

/// To advance the clock in one step is to freeze the process.
#[tokio::test(start_paused = true)]
async fn g47_work_that_wakes_past_its_term_is_not_polled_again() -> Test {
    let cluster = Cluster::new();
    let log = cluster.log.clone();
    let worker = move || {
        let log = log.clone();
        std::future::ready(Instance::new(Worker).with_task(|_, _| async move {
            let holding = Holding::current().unwrap();
            sleep(1_000).await;
            log.push(format!("write {}", holding.number()));
        }))
    };
    let _a = cluster
        .start(Component::eager(worker).on_one_replica())
        .await?;
    tokio::time::advance(TERM).await;
    sleep(5_000).await;
    assert_eq!(cluster.log.all(), ["write 2"]);
    Ok(())
}
