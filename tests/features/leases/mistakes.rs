//! What cannot run on one replica.

use init_async::{ProblemKind, Schedule};

use super::*;

async fn idle() -> Instance<Worker> {
    Instance::new(Worker).with_task(async |_, _| {})
}

#[test]
fn g45_without_a_store_the_build_fails_as_missing() {
    let builder = Registry::builder().register(Component::eager(idle).on_one_replica());
    let error = builder.build().unwrap_err();
    assert_eq!(error.problems()[0].kind(), ProblemKind::Missing);
    let text = error.to_string();
    assert!(
        text.contains("Leases") && text.contains("on_one_replica"),
        "{text}"
    );
}

#[tokio::test(start_paused = true)]
async fn g45_what_no_lease_can_govern_fails_the_build() {
    let cases = [
        (
            Component::scheduled(Schedule::every(TERM), async || {}).on_one_replica(),
            "no name of its own",
        ),
        (Component::action(async || {}).on_one_replica(), "an action"),
        (Component::value(Worker).on_one_replica().erase(), "a value"),
        (
            Component::service(idle).on_one_replica().erase(),
            "`service`",
        ),
        (
            Component::request(idle).on_one_replica().erase(),
            "`request`",
        ),
        (
            Component::singleton(idle)
                .on_one_replica()
                .per::<u8>()
                .erase(),
            "`keyed`",
        ),
    ];
    for (component, cause) in cases {
        let builder = Registry::builder()
            .register(Component::given::<u8>())
            .register(component);
        let started = Cluster::new().start_from(builder, Line::Up).await;
        let text = started.err().unwrap().to_string();
        assert!(
            text.contains("cannot run on one replica") && text.contains(cause),
            "{text}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_term_that_cannot_be_kept_is_named() -> Test {
    for term in [Duration::ZERO, Duration::MAX] {
        let store: Arc<dyn Leases> = Arc::new(MemoryLeases::new(term));
        let registry = Registry::builder()
            .register(Component::from_arc(store))
            .register(Component::eager(idle).on_one_replica())
            .build()?;
        let _may_have_failed_already = registry.start().await;
        sleep(1).await;
        let text = format!("{:?}", registry.shutdown().await.unwrap_err());
        assert!(
            text.contains("give the store one from 100 ms to a day"),
            "{text}"
        );
    }
    Ok(())
}

#[test]
fn g47_there_is_no_holding_outside_the_work() {
    let text = Holding::current().unwrap_err().to_string();
    assert!(text.contains("`on_one_replica`"), "{text}");
}
