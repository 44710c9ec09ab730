//! Mistakes with work that should last.

use std::sync::Arc;

use init_async::*;
use insta::assert_snapshot;

use crate::{
    support::{capture_tracing, ms, sleep},
    toml, warnings,
};

#[test]
fn every_on_a_component_that_nothing_starts() {
    #[component(every = (ms(1000), sweep))]
    struct Sweeper;
    #[component(eager)]
    struct Api(Supplier<Sweeper>);

    fn sweep(_: &Sweeper) {}

    assert_snapshot!(warnings(Registry::builder().module(checked![Sweeper])));
    assert_eq!(
        warnings(Registry::builder().module(checked![Sweeper, Api])),
        ""
    );
}

#[test]
fn a_worker_that_is_left_out_for_a_forgotten_provider() {
    #[derive(serde::Deserialize)]
    struct Smtp {}
    #[component(when_available)]
    struct Mailer(Arc<Smtp>);
    #[component(eager, when_available)]
    struct Outbox(Arc<Mailer>);

    let app = || Registry::builder().module(checked![Mailer, Outbox]);
    assert_snapshot!(warnings(app()));
    assert_eq!(
        warnings(app().config(toml("")).optional_config_bean::<Smtp>("smtp")),
        ""
    );
}

#[tokio::test(start_paused = true)]
async fn a_task_that_ends_unasked() -> Result<(), Error> {
    let (logged, _guard) = capture_tracing();
    let feed = async || {
        Instance::new(())
            .with_task(|_, _| sleep(10))
            .with_task(|_, stop| stop.cancelled_owned())
    };
    let registry = Registry::builder()
        .register(Component::eager(feed).name("feed"))
        .build()?;
    let ended = || registry.components().components[0].ended_tasks;
    registry.start().await?;
    sleep(20).await;
    assert_eq!(ended(), 1);
    assert!(
        registry
            .components()
            .to_string()
            .contains("active, 1 task(s) ended")
    );

    // Tasks that a change or the shutdown stops are not counted.
    registry.restart("feed").await?.finished().await?;
    assert_eq!(ended(), 0);
    registry.shutdown().await?;
    let logged = logged();
    let lines: Vec<_> = logged
        .lines()
        .filter(|it| it.contains("has ended"))
        .collect();
    assert_snapshot!(lines.join("\n"));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_refusal_that_ends_the_retries_of_the_start() -> Result<(), Error> {
    let pool = async || Err::<Instance<u8>, _>(Error::refused("the password is wrong"));
    let pool = Component::eager(pool)
        .name("pool")
        .retry(Restart::at_most(5));
    let error = Registry::builder()
        .register(pool)
        .build()?
        .start()
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert_snapshot!(format!("{error:?}"));
    Ok(())
}

#[test]
fn work_by_hand_on_a_component_that_nothing_starts() {
    let sweeper = async || Instance::new(()).every(ms(1000), async |_| {});
    let app = |it: Component<()>| Registry::builder().register(it.name("sweeper"));
    assert_snapshot!(warnings(app(Component::singleton(sweeper))));
    assert_eq!(warnings(app(Component::eager(sweeper))), "");
}

#[test]
fn all_work_that_is_declared_is_warned_of_if_nothing_starts_it() {
    #[component(rebuilding_task = (Restart::at_most(1), listen))]
    struct Listener;
    #[component(service, every = (ms(1000), sweep))]
    struct Sweeper;

    fn listen(_: &Listener, _: CancellationToken) {}
    fn sweep(_: &Sweeper) {}

    let planner = async || Instance::new(0_u8).every(ms(1000), async |_| {});
    let planner = Component::singleton(planner).on_one_replica().erase();
    for component in [Listener::component(), Sweeper::component(), planner] {
        let store = Component::value(MemoryLeases::new(ms(1000))).provides::<dyn Leases>(|it| it);
        let app = Registry::builder().register(store);
        let warned = warnings(app.register(component.name("idle")));
        assert!(
            warned.contains("the work of `idle` will not run"),
            "{warned}"
        );
    }
}

#[test]
fn a_token_in_an_arc_as_a_parameter() {
    let worker = Component::action(async |_: Arc<CancellationToken>| {}).name("worker");
    assert_snapshot!(crate::refusal(Registry::builder().register(worker)));
}

#[tokio::test(start_paused = true)]
async fn an_endless_loop_in_an_action() -> Result<(), Error> {
    #[component(action, name = "worker")]
    async fn worker() {
        loop {
            sleep(7000).await;
        }
    }

    let registry = Registry::builder().register(worker::component()).build()?;
    assert_snapshot!(format!("{:?}", registry.start().await.unwrap_err()));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_finite_consumer_that_ends_is_no_mistake() -> Result<(), Error> {
    let (logged, _guard) = capture_tracing();
    let source = async || Ok::<_, Error>(futures_util::stream::iter([Ok::<_, Error>(1_u8)]));
    let import = Component::consumer(source, Jobs::at_most(1).finite(), async |_: Arc<u8>| ());
    let registry = Registry::builder()
        .register(import.name("import"))
        .build()?;
    registry.start().await?;
    sleep(20).await;
    assert!(
        logged().contains("`import` has finished its jobs"),
        "{}",
        logged()
    );
    assert!(
        !logged().contains("nothing asked it to stop"),
        "{}",
        logged()
    );
    registry.shutdown().await
}
