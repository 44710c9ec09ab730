//! A consumer's wiring, its jobs and its stream.

use std::convert::Infallible;

use futures_util::StreamExt;
use init_async::config::{Setting, Sources};

use super::*;
use crate::support::{FOREVER, capture_tracing, ms};

async fn numbers() -> Result<impl Stream<Item = Result<u32, Infallible>>, Infallible> {
    Ok(stream::iter(1..=3).map(Ok))
}

fn titles(builder: Builder) -> Vec<String> {
    let error = builder.build().unwrap_err();
    let first_line = |it: &Problem| it.to_string().lines().next().unwrap().to_owned();
    error.problems().iter().map(first_line).collect()
}

#[tokio::test(start_paused = true)]
async fn g40_each_job_has_a_scope_that_is_given_it() -> Result<(), Error> {
    // Two consumers share the type of their jobs, which the program may declare or not.
    for is_declared in [false, true] {
        let log = Log::new();
        let note = async |job: Arc<u32>, text: Arc<String>, log: Arc<Log>| {
            log.push(format!("{job} {text}"))
        };
        let consumer = || Component::consumer(numbers, Jobs::at_most(2).finite(), note);
        let mut builder = Registry::builder()
            .value(log.clone())
            .register(Component::request(async |job: Arc<u32>| {
                Instance::new(format!("is {job}"))
            }))
            .register(consumer())
            .register(consumer());
        if is_declared {
            builder = builder.register(Component::given::<u32>());
        }
        let registry = started(builder).await;
        sleep(1).await;
        let mut seen = log.all();
        seen.sort();
        assert_eq!(
            seen,
            ["1 is 1", "1 is 1", "2 is 2", "2 is 2", "3 is 3", "3 is 3"]
        );
        registry.shutdown().await?;
    }
    Ok(())
}

#[test]
fn g40_build_validates_the_handler_under_its_own_name() {
    async fn deliver(_: Arc<u32>, _: Arc<String>) {}
    let consumer = Component::consumer(numbers, Jobs::at_most(1), deliver);
    let error = Registry::builder().register(consumer).build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Missing);
    let text = format!("{error:?}");
    assert!(
        text.contains("deliver") && text.contains("parameter 1"),
        "{text}"
    );
}

#[test]
fn g40_a_source_cannot_hold_what_belongs_to_a_job() {
    let source = async |_: Arc<u32>| numbers().await;
    let consumer = Component::consumer(source, Jobs::at_most(1), async || ());
    let error = Registry::builder().register(consumer).build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Captive);
}

#[test]
fn settings_that_could_run_nothing_fail_the_build() {
    let jobs = Jobs::at_most(0).timeout(ms(0));
    let builder = Registry::builder()
        .register(Component::consumer(numbers, jobs, async || ()))
        .register(Component::scheduled(Schedule::every(ms(0)), async || ()));
    let titles = titles(builder);
    let expected = [
        "timeout of a job is zero",
        "at most 0 jobs",
        "`Schedule::every` is zero",
    ];
    assert_eq!(titles.len(), expected.len(), "{titles:?}");
    for (title, part) in titles.iter().zip(expected) {
        assert!(title.contains(part), "{title}");
    }
}

#[tokio::test]
async fn g40_a_handler_takes_any_kind_of_parameter_as_it_is_now() -> Result<(), BoxError> {
    let file = tempfile::Builder::new().suffix(".toml").tempfile()?;
    std::fs::write(&file, "rate = 1")?;
    let broker = Broker::new(&Log::new());
    let (sender, mut seen) = mpsc::unbounded_channel();
    let handle = move |rate: Setting<u8>,
                       job: Supplier<Job>,
                       absent: Option<Arc<i8>>,
                       answer: Arc<char>| {
        let sender = sender.clone();
        async move { Ok::<_, BoxError>(sender.send((*rate, job.get().await?.id, absent, *answer))?) }
    };
    let source = async |broker: Arc<Broker>| Ok::<_, BoxError>(Broker::clone(&broker).subscribe());
    let consumer = Component::consumer(source, Jobs::at_most(usize::MAX), handle)
        .arg(0, "rate")
        .answer(3, Component::value('a'));
    let builder = Registry::builder()
        .config(Sources::new().file(file.path()))
        .value(broker.clone())
        .register(consumer);
    let registry = started(builder).await;
    broker.send(7, 0, End::Well);
    assert_eq!(seen.recv().await, Some((1, 7, None, 'a')));
    std::fs::write(&file, "rate = 2")?;
    registry.reload().await?;
    broker.send(8, 0, End::Well);
    assert_eq!(seen.recv().await, Some((2, 8, None, 'a')));
    assert_eq!(broker.log.times("open").len(), 1);
    Ok(registry.shutdown().await?)
}

#[tokio::test(start_paused = true)]
async fn a_driven_consumer_runs_once_for_each_driver() -> Result<(), Error> {
    let log = Log::new();
    let source = async |name: Arc<char>| {
        Ok::<_, BoxError>(stream::iter([Ok::<_, BoxError>(name.to_string())]))
    };
    let handle =
        async |job: Arc<String>, name: Arc<char>, log: Arc<Log>| log.push(format!("{job}{name}"));
    let builder = Registry::builder()
        .value(log.clone())
        .register(Component::value('a').name("a"))
        .register(Component::value('b').name("b"))
        .register(
            Component::consumer(source, Jobs::at_most(1).finite(), handle).driven_by::<char>(),
        );
    let registry = started(builder).await;
    sleep(1).await;
    let mut seen = log.all();
    seen.sort();
    assert_eq!(seen, ["aa", "bb"]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g41_a_job_is_taken_only_when_one_has_been_settled() -> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let registry = broker.started(broker.jobs(2)).await;
    for (id, millis) in [(1, 100), (2, 30), (3, 30), (4, 30)] {
        broker.send(id, millis, End::Well);
    }
    sleep(200).await;
    assert_eq!(
        [1, 2, 3, 4].map(|id| log.at(&format!("take {id}"))),
        [0, 0, 31, 62]
    );
    registry.shutdown().await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn g41_jobs_run_in_parallel() -> Result<(), Error> {
    let (sender, mut done) = mpsc::unbounded_channel();
    let barrier = Arc::new(std::sync::Barrier::new(3));
    let meet = move || {
        let (barrier, sender) = (barrier.clone(), sender.clone());
        async move { sender.send(tokio::task::block_in_place(|| barrier.wait().is_leader())) }
    };
    let consumer = Component::consumer(numbers, Jobs::at_most(3).finite(), meet);
    let registry = started(Registry::builder().register(consumer)).await;
    let mut leaders = 0;
    for _ in 0..3 {
        leaders += u8::from(done.recv().await.unwrap());
    }
    assert_eq!(leaders, 1);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g42_a_job_that_fails_panics_or_times_out_stops_no_other() -> Result<(), Error> {
    let (logged, _guard) = capture_tracing();
    let log = Log::new();
    let broker = Broker::new(&log);
    let registry = broker.started(broker.jobs(4).timeout(ms(50))).await;
    broker.send(1, 10, End::Error);
    broker.send(2, 20, End::Panic);
    broker.send(3, FOREVER, End::Well);
    broker.send(4, 40, End::Well);
    sleep(100).await;
    assert_eq!(
        log.of("settle"),
        ["1 Failed", "2 Failed", "4 Succeeded", "3 Failed"]
    );
    assert_eq!(log.times("Failed tx"), [10, 20, 50]);
    assert_eq!(log.times("Succeeded tx"), [40]);
    assert_eq!(log.at("drop 3"), 50);
    for cause in ["the job broke", "the job blew up", "timed out after 50ms"] {
        assert!(logged().contains(cause), "{}", logged());
    }
    assert_eq!(
        stats(&registry, "worker").to_string(),
        "0 in progress, 1 succeeded, 3 failed"
    );
    assert!(registry.health().await.is_ready());
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g42_a_job_is_settled_after_its_commit_and_as_that_went() -> Result<(), Error> {
    let fine = |log: &Log| log.part("tx").needs("db");
    for (commit, settled) in [
        (End::Well, "Succeeded"),
        (End::Error, "Failed"),
        (End::Panic, "Failed"),
    ] {
        let log = Log::new();
        let broker = Broker::new(&log);
        let builder = broker.builder(broker.consumer(broker.jobs(1)));
        let tx = fine(&log).disposes(30, commit).request();
        let registry = started(builder.replace("tx", tx)).await;
        broker.send(1, 10, End::Well);
        sleep(100).await;
        assert_eq!(log.of("settle").len(), 1);
        assert_eq!(log.at(&format!("settle 1 {settled}")), 41);
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g42_a_job_whose_parameters_fail_or_hang_is_settled_as_failed() -> Result<(), Error> {
    for (millis, end, at) in [(10, End::Error, 11), (70, End::Well, 71)] {
        let log = Log::new();
        let broker = Broker::new(&log);
        let builder = broker.builder(broker.consumer(broker.jobs(1).timeout(ms(50))));
        let tx = log.part("tx").builds(millis, end).request();
        let registry = started(builder.replace("tx", tx)).await;
        broker.send(1, 0, End::Well);
        sleep(100).await;
        assert_eq!(log.at("settle 1 Failed"), at);
        assert!(log.times("begin 1").is_empty());
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g42_a_settling_that_fails_panics_or_hangs_gives_its_place_back() -> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let jobs = Jobs::at_most(1)
        .timeout(ms(50))
        .settle(async |job: Arc<Job>, _| {
            match job.id {
                1 => return Err("no acknowledgement"),
                2 => panic!("the settling blew up"),
                3 => sleep(FOREVER).await,
                _ => {}
            }
            Ok(())
        });
    let registry = broker.started(jobs).await;
    (1..=4).for_each(|id| broker.send(id, 0, End::Well));
    sleep(100).await;
    assert_eq!(log.at("begin 4"), 50);
    assert_eq!(stats(&registry, "worker").settle_failures, 3);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g43_a_stream_that_fails_or_ends_is_opened_again_while_its_jobs_go_on() -> Result<(), Error>
{
    let log = Log::new();
    let broker = Broker::new(&log);
    let consumer = broker.consumer(broker.jobs(2)).retry(Restart::at_most(3));
    let registry = started(broker.builder(consumer)).await;
    broker.send(1, 1000, End::Well);
    for message in [Message::Fail, Message::End, Message::Panic] {
        broker.say(message);
    }
    broker.send(2, 1000, End::Well);
    broker.send(3, 0, End::Well);
    sleep(50).await;
    assert_eq!(troubles(&registry).await, [TroubleKind::Task]);
    sleep(2000).await;
    assert_eq!(log.times("open"), [0, 100, 300, 700]);
    assert_eq!(log.at("settle 1 Succeeded"), 1001);
    assert_eq!(log.at("take 3"), 1001);
    assert_eq!(troubles(&registry).await, []);
    broker.say(Message::Fail);
    assert_eq!(
        registry.stopped().await.unwrap_err().kind(),
        ErrorKind::Task
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g43_with_no_retry_it_is_a_failed_task_and_its_jobs_finish() {
    for (message, cause) in [
        (Message::Fail, "the broker hung up"),
        (Message::End, "`Jobs::finite`"),
        (Message::Panic, "the stream blew up"),
    ] {
        let log = Log::new();
        let broker = Broker::new(&log);
        let registry = broker.started(broker.jobs(2)).await;
        broker.send(1, 1000, End::Well);
        broker.say(message);
        sleep(1).await;
        assert_eq!(registry.state(), State::Stopping);
        let error = registry.stopped().await.unwrap_err();
        assert!(format!("{error:?}").contains(cause), "{error:?}");
        assert_order(&log, &["settle 1 Succeeded", "closing queue"]);
    }
}

#[tokio::test(start_paused = true)]
async fn g43_a_finite_stream_just_ends() -> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let consumer = broker.consumer(broker.jobs(2).finite());
    let registry = started(broker.builder(consumer.retry(Restart::at_most(3)))).await;
    broker.send(1, 100, End::Well);
    broker.say(Message::End);
    sleep(1000).await;
    assert_eq!(log.times("open"), [0]);
    assert_eq!(log.of("settle"), ["1 Succeeded"]);
    assert!(registry.health().await.is_ready());
    registry.shutdown().await
}
