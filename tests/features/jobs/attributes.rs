//! `consumer` and `scheduled` as options of `#[component]`.

use super::*;
use crate::support::ms;

struct Receipt(u32);

async fn subscribe(
    broker: Arc<Broker>,
) -> Result<impl Stream<Item = Result<Job, BoxError>>, BoxError> {
    Ok(Broker::clone(&broker).subscribe())
}

#[component(request)]
fn receipt(job: Arc<Job>) -> Receipt {
    Receipt(job.id)
}

#[component(consumer = (subscribe, Jobs::at_most(2)), retry = Restart::at_most(1))]
async fn deliver(
    job: Arc<Job>,
    receipt: Arc<Receipt>,
    #[inject(tag = "unit")] unit: Arc<char>,
    #[inject(pick = Broker.log)] log: Log,
) {
    log.push(format!("delivered {} {}{unit}", job.id, receipt.0));
}

#[component(scheduled = Schedule::every(ms(100)).first_after(ms(10)), name = "sweep")]
fn sweep(_: Arc<ScheduledTime>, broker: Arc<Broker>) -> Result<(), BoxError> {
    broker.log.push("swept");
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g40_a_checked_list_knows_what_jobs_are_given() -> Result<(), Error> {
    let log = Log::new();
    let broker = Broker::new(&log);
    let builder = Registry::builder()
        .value(broker.clone())
        .value('a')
        .register(Component::value('b').name("unit"))
        .module(checked![deliver, receipt, sweep, extern Broker]);
    let registry = started(builder).await;
    broker.say(Message::Fail);
    broker.send(7, 0, End::Well);
    sleep(150).await;
    assert_eq!(log.at("delivered 7 7b"), 100);
    assert_eq!(log.times("swept"), [10, 110]);
    assert_eq!(
        stats(&registry, "features::jobs::attributes::deliver").succeeded,
        1
    );
    registry.shutdown().await
}

#[test]
fn a_schedule_whose_expression_fails_is_a_problem_of_the_build() {
    #[component(scheduled = Schedule::cron(Cron::new("0 3 * * *", "Mars/Olympus")?))]
    fn nightly() {}

    #[component(scheduled = Schedule::every(ms("soon".parse()?)))]
    fn often() {}

    let built = Registry::builder().module(checked![nightly, often]).build();
    let error = built.unwrap_err();
    assert_eq!(error.problems().len(), 2);
    let text = format!("{error:?}");
    for part in [
        "no time zone \"Mars/Olympus\"",
        "nightly",
        "invalid digit",
        "often",
    ] {
        assert!(text.contains(part), "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn of_two_replicas_one_runs_a_schedule_that_is_on_one() -> Result<(), Error> {
    #[component(scheduled = Schedule::every(ms(60_000)), on_one_replica)]
    fn report(log: Arc<Log>) {
        log.push("reported");
    }

    let log = Log::new();
    let leases: Arc<dyn Leases> = Arc::new(MemoryLeases::new(ms(15_000)));
    let replica = || {
        Registry::builder()
            .value(log.clone())
            .register(Component::from_arc(leases.clone()))
            .module(checked![report, extern Log, extern dyn Leases])
    };
    let first = started(replica()).await;
    let second = started(replica()).await;
    sleep(90_000).await;
    assert_eq!(log.all(), ["reported"]);
    first.shutdown().await?;
    second.shutdown().await
}
