//! The budget of a component whose tasks have it made anew.

use super::*;

/// Its first instance has `tasks` tasks, which all fail after 10 ms.
fn connection(tasks: usize, budget: u32) -> Component<()> {
    let connect = move |socket: Arc<Unit>| async move {
        let breaks = async |_, _| sleep(10).map(|()| Err("connection lost")).await;
        let count = if socket.run == 1 { tasks } else { 0 };
        (0..count).fold(Instance::new(()), |it, _| {
            it.with_rebuilding_task(Restart::at_most(budget), breaks)
        })
    };
    Component::eager(connect)
        .name("connection")
        .arg(0, "socket")
}

#[tokio::test(start_paused = true)]
async fn g14_an_exclusive_component_reconnects_after_an_outage_with_its_holders()
-> Result<(), Error> {
    let log = Log::new();
    let holder = Component::singleton(async |_: Arc<()>| Instance::new(7_u8)).name("holder");
    let socket = log.part("socket").fails_in_runs(2..=4).service();
    let registry = start(
        builder([socket])
            .register(connection(1, 4).exclusive())
            .register(holder),
    )
    .await;
    registry.get::<u8>().await?;
    sleep(500).await;
    assert!(
        registry
            .get::<u8>()
            .await
            .unwrap_err()
            .to_string()
            .contains("will be tried again")
    );
    sleep(2 * SECOND).await;
    assert_eq!(log.times("begin socket"), [0, 110, 310, 710, 1510]);
    assert_eq!(registry.explain("holder")?.component.status, Status::Active);
    assert!(registry.health().await.troubles.is_empty());
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g14_the_budget_counts_failed_rebuilds_whatever_the_number_of_tasks() {
    for (tasks, is_exclusive) in [(1, false), (3, false), (1, true), (3, true)] {
        let log = Log::new();
        let connection = if is_exclusive {
            connection(tasks, 2).exclusive()
        } else {
            connection(tasks, 2)
        };
        let registry =
            start(builder([log.part("socket").fails_in_runs(2..9).service()]).register(connection))
                .await;
        assert_eq!(
            registry.stopped().await.unwrap_err().kind(),
            ErrorKind::Provider
        );
        assert_eq!(log.times("begin socket"), [0, 110, 310]);
    }
}
