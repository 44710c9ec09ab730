//! A holding amid a change.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;

#[tokio::test(start_paused = true)]
async fn g46_replaced_work_keeps_the_lease_for_as_long_as_it_takes_to_finish() -> Test {
    for changed in ["work", "store"] {
        let cluster = Cluster::new();
        let a = cluster.start(cluster.worker("a", 100_000)).await?;
        let _b = cluster.start(cluster.worker("b", 0)).await?;
        a.registry.restart(changed).await?;
        sleep(50_000).await;
        assert_eq!(a.leases(), [LeaseState::Held { number: 1 }]);
        sleep(150_000).await;
        assert_eq!(
            cluster.log.all(),
            ["begin a1", "told a1", "end a1", "begin a2"]
        );
        assert_eq!(cluster.log.at("begin a2"), 100_002);
        assert_eq!(a.leases(), [LeaseState::Held { number: 2 }]);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_replaced_work_that_loses_the_lease_is_dropped_in_time() -> Test {
    let cluster = Cluster::new();
    let a = cluster.start(cluster.worker("a", 100_000)).await?;
    let _b = cluster.start(cluster.worker("b", 0)).await?;
    a.registry.restart("work").await?;
    a.set_line(Line::Silent);
    sleep(60_000).await;
    assert_eq!(
        cluster.log.all(),
        ["begin a1", "told a1", "end a1", "begin b2"]
    );
    assert_eq!(a.registry.components().generation, 2);
    Ok(a.registry.shutdown().await?)
}

#[tokio::test(start_paused = true)]
async fn g46_a_stopped_component_hands_its_lease_on() -> Test {
    let cluster = Cluster::new();
    let a = cluster.start(cluster.worker("a", 0)).await?;
    let _b = cluster.start(cluster.worker("b", 0)).await?;
    a.registry.stop("work").await?;
    sleep(3_000).await;
    assert_eq!(
        cluster.log.all(),
        ["begin a1", "told a1", "end a1", "begin b2"]
    );
    assert_eq!(a.leases(), []);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g46_a_provider_that_fails_disturbs_no_holding_and_is_tried_again_after_a_loss() -> Test {
    let cluster = Cluster::new();
    let is_down = Arc::new(AtomicBool::new(false));
    let worker = async |is_down: Arc<AtomicBool>| {
        sleep(1).await;
        if is_down.load(Relaxed) {
            return Err("the database is down");
        }
        Ok(Instance::new(Worker).with_task(|_, stop| stop.cancelled_owned()))
    };
    let builder = Registry::builder()
        .register(Component::from_arc(is_down.clone()))
        .register(Component::eager(worker).name("work").on_one_replica());
    let a = cluster.start_from(builder, Line::Up).await?;
    is_down.store(true, Relaxed);
    assert!(a.registry.restart("work").await.is_err());
    sleep(60_000).await;
    assert_eq!(a.leases(), [LeaseState::Held { number: 1 }]);

    a.set_line(Line::Refusing);
    sleep(600_000).await;
    assert!(a.troubles().await.contains(&TroubleKind::Task));
    a.set_line(Line::Up);
    is_down.store(false, Relaxed);
    sleep(20_000).await;
    assert_eq!(a.leases(), [LeaseState::Held { number: 2 }]);
    assert_eq!(a.troubles().await, []);
    Ok(a.registry.shutdown().await?)
}
