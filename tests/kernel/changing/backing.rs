//! Tasks without which their instance does not work.

use tokio::sync::{mpsc, oneshot};

use super::*;

/// Its calls are answered by its task, with the run of the password that it holds.
struct Client(mpsc::UnboundedSender<oneshot::Sender<usize>>);

impl Client {
    async fn call(&self) -> usize {
        let (ask, answer) = oneshot::channel();
        self.0.send(ask).unwrap();
        answer.await.unwrap()
    }
}

/// As with a database's driver, the connection ends only when the client is dropped. That of each run in `breaking`
/// fails after 50 ms.
fn client(log: &Log, breaking: &'static [usize]) -> Component<Client> {
    let log = log.clone();
    let connect = move |password: Arc<Unit>| {
        let log = log.clone();
        let run = password.run;
        let (calls, mut asked) = mpsc::unbounded_channel::<oneshot::Sender<usize>>();
        let farewell = log.clone();
        let connection = async move {
            if breaking.contains(&run) {
                return sleep(50).map(|()| Err("connection lost")).await;
            }
            while let Some(ask) = asked.recv().await {
                ask.send(run).unwrap();
            }
            log.push(format!("disconnected {run}"));
            Ok(())
        };
        let say_farewell = async move |client: Arc<Client>| {
            if !breaking.contains(&run) {
                farewell.push(format!("farewell {}", client.call().await));
            }
        };
        async {
            Instance::new(Client(calls))
                .with_backing_task(|_, _| connection)
                .on_dispose(say_farewell)
        }
    };
    Component::eager(connect).name("client").arg(0, "password")
}

#[tokio::test(start_paused = true)]
async fn g34_both_generations_answer_for_as_long_as_they_are_used() -> Result<(), Error> {
    let log = Log::new();
    let api = Component::eager(async |client: Arc<Client>| Instance::new(client.call().await));
    let registry = start(
        builder([log.part("password").singleton()])
            .register(client(&log, &[]))
            .register(api),
    )
    .await;
    let stream = registry.open_request()?;
    stream.get::<Client>().await?;
    let report = registry.restart("password").await?;
    assert_eq!(
        (registry.get::<Client>().await?.call().await, log.now()),
        (2, 0)
    );
    sleep(5 * MINUTE).await;
    assert_eq!(stream.get::<Client>().await?.call().await, 1);
    stream.close().await?;
    report.finished().await?;
    let all = log.all();
    assert_eq!(
        all[all.len() - 6..][..3],
        ["farewell 1", "disconnected 1", "closing password"]
    );
    registry.shutdown().await?;
    assert_eq!(log.at("disconnected 2"), 5 * MINUTE);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g34_a_failure_has_the_component_made_anew_under_its_retry_and_else_ends_the_process()
-> Result<(), Error> {
    let log = Log::new();
    let retried = client(&log, &[1]).retry(Restart::at_most(1));
    let registry = start(builder([log.part("password").service()]).register(retried)).await;
    sleep(SECOND).await;
    assert_eq!(registry.get::<Client>().await?.call().await, 2);
    registry.shutdown().await?;

    let registry =
        start(builder([log.part("password").service()]).register(client(&log, &[1]))).await;
    assert_eq!(
        registry.stopped().await.unwrap_err().kind(),
        ErrorKind::Task
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g34_a_failure_before_the_switch_fails_only_the_change() -> Result<(), Error> {
    let log = Log::new();
    let slow = log
        .part("slow")
        .needs("password")
        .builds(100, End::Well)
        .eager();
    let registry =
        start(builder([log.part("password").singleton(), slow]).register(client(&log, &[2]))).await;
    assert_eq!(
        registry.restart("password").await.unwrap_err().kind(),
        ErrorKind::Task
    );
    assert_eq!(registry.get::<Client>().await?.call().await, 1);
    assert!(registry.health().await.is_ready());
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g34_one_that_outlives_its_instance_is_dropped_with_a_warning() -> Result<(), Error> {
    let (logged, _guard) = capture_tracing();
    let deaf = async || Instance::new(()).with_backing_task(|_, _| std::future::pending::<()>());
    start(Registry::builder().register(Component::eager(deaf).name("deaf")))
        .await
        .shutdown()
        .await?;
    assert!(
        logged().contains("a backing task of `deaf` was still running 10s after"),
        "{}",
        logged()
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g34_the_attribute_adds_one_too() -> Result<(), Error> {
    use tokio::sync::Notify;

    async fn answer(line: &Notify, stop: CancellationToken) {
        line.notify_one();
        stop.cancelled().await;
    }

    #[component(name = "line", backing_task = answer)]
    fn line() -> Notify {
        Notify::new()
    }

    #[component(eager)]
    async fn caller(line: Arc<Notify>) -> u8 {
        line.notified().await;
        7
    }

    let registry = start(Registry::builder().module(checked![line, caller])).await;
    assert_eq!(registry.restart("line").await?.restarted.len(), 2);
    registry.shutdown().await
}
