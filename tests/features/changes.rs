//! Changes to a built registry.

use std::sync::Arc;

use init_async::*;

use crate::support::*;

fn number(n: u8, name: &'static str) -> Component<u8> {
    Component::mapped(move || n).name(name)
}

#[tokio::test]
async fn a_replacement_keeps_name_and_tags_and_is_seen_through_existing_suppliers()
-> Result<(), Error> {
    let holder = Component::eager(|lazy: Supplier<u8>, all: Vec<Supplier<u8>>| async {
        Instance::new((lazy, all))
    });
    let registry = Registry::builder()
        .register(number(1, "n").tag("t"))
        .register(Component::mapped(|n: Arc<u8>| u16::from(*n)))
        .register(holder)
        .build()?;
    let (manual, held) = (
        registry.select("t").supply::<u8>()?,
        registry.get::<(Supplier<u8>, Vec<Supplier<u8>>)>().await?,
    );
    assert_eq!(*held.0.get().await?, 1);

    registry.replace(
        "n",
        Component::value(2_u8).provides::<dyn ToString + Send + Sync>(|it| it),
    )?;
    assert_eq!(
        [
            manual.get().await?,
            held.0.get().await?,
            held.1[0].get().await?,
            registry.select("n").get().await?
        ]
        .map(|it| *it),
        [2; 4]
    );
    assert_eq!(
        (
            *registry.get::<u16>().await?,
            registry
                .get::<dyn ToString + Send + Sync>()
                .await?
                .to_string()
        ),
        (2, "2".into())
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn an_active_or_activating_singleton_cannot_be_replaced() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([log.part("a").builds(10, End::Well).singleton()]);
    registry.replace("a", log.part("b").builds(10, End::Well).singleton())?;
    let refused = async {
        registry
            .replace("a", log.part("c").singleton())
            .unwrap_err()
            .kind()
    };
    let (got, refused) = tokio::join!(biased; unit(&registry, "a"), refused);
    assert_eq!(
        (got?.name.as_str(), refused),
        ("b", ErrorKind::AlreadyActive)
    );
    assert!(
        registry
            .replace("a", log.part("c").singleton())
            .unwrap_err()
            .to_string()
            .contains("it is an active singleton")
    );
    registry.shutdown().await?;
    assert_eq!(
        registry.set_primary::<Unit>("a").unwrap_err().kind(),
        ErrorKind::ShuttingDown
    );
    Ok(())
}

#[tokio::test]
async fn an_invalid_change_changes_nothing() -> Result<(), Error> {
    let registry = Registry::builder()
        .register(number(1, "n"))
        .register(Component::mapped(|n: Arc<u8>| u16::from(*n)))
        .build()?;
    let before = registry.export(Format::Json);
    let errors = [
        registry.replace("n", Component::mapped(|_: Arc<String>| 2_u8)),
        registry.replace("n", Component::mapped(|_: Arc<u16>| 2_u8)),
        registry.replace("n", Component::value('x')),
        registry.replace("m", number(2, "m")),
        registry.set_primary::<u16>("n"),
        registry.set_selector_fn::<u8>(|_| Some("absent".into())),
    ];
    use ErrorKind::*;
    assert_eq!(
        errors.map(|it| it.unwrap_err().kind()),
        [Missing, Cycle, Missing, Unmatched, Unmatched, Missing]
    );
    assert_eq!(
        (registry.export(Format::Json), *registry.get::<u16>().await?),
        (before, 1)
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn the_primary_switches_back_and_forth_and_old_holders_still_stop_first() -> Result<(), Error>
{
    let log = Log::new();
    let holder = Component::eager(|held: Arc<Unit>| async {
        Instance::new([held]).on_dispose(|_| sleep(10))
    });
    let registry = builder([
        log.part("a").singleton().primary(),
        log.part("b").singleton(),
    ])
    .register(holder)
    .build()?;
    registry.start().await?;
    let supplier = registry.supply::<Unit>()?;
    for name in ["a", "b", "a", "b"] {
        registry.set_primary::<Unit>(name)?;
        for _ in 0..2 {
            assert_eq!(
                [
                    &supplier.get().await?.name,
                    &registry.get::<Unit>().await?.name
                ],
                [name; 2]
            );
        }
    }
    registry.shutdown().await?;
    assert_eq!(log.at("closing a"), 10);
    Ok(())
}

#[tokio::test]
async fn a_selector_function_picks_by_injection_point() -> Result<(), Error> {
    let user = |name| Component::mapped(|n: Arc<u8>| u16::from(*n)).name(name);
    let registry = Registry::builder()
        .register(number(1, "slow").primary())
        .register(number(2, "fast"))
        .register(user("batch"))
        .register(user("api"))
        .value('x')
        .build()?;
    let supplier = registry.supply::<u8>()?;
    registry.set_selector_fn::<u8>(|point| {
        point
            .component()
            .is_none_or(|name| name == "api")
            .then(|| "fast".into())
    })?;
    assert_eq!(
        registry
            .all::<u16>()
            .await?
            .iter()
            .map(|it| **it)
            .collect::<Vec<_>>(),
        [1, 2]
    );
    assert_eq!(
        (*supplier.get().await?, registry.all::<u8>().await?.len()),
        (2, 2)
    );
    assert_eq!(
        registry
            .set_selector_fn::<char>(|_| None)
            .unwrap_err()
            .kind(),
        ErrorKind::Invalid
    );
    Ok(())
}
