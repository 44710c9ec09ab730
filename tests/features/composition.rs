//! Bindings, fallbacks, conditions, decorators and answers.

use std::sync::Arc;

use init_async::*;

use crate::support::*;

type Text = dyn AsRef<str> + Send + Sync;

fn text(text: &'static str) -> Component<&'static str> {
    Component::value(text).name(text).provides::<Text>(|it| it)
}

async fn read(lookup: impl Into<Lookup>) -> String {
    (*lookup.into().get::<Text>().await.unwrap())
        .as_ref()
        .into()
}

#[tokio::test]
async fn bindings_redirect_chain_and_are_overruled_by_later_ones() -> Result<(), Error> {
    let registry = Registry::builder()
        .module(|module| {
            module
                .register(text("a"))
                .bind("audit", "a")
                .bind(Selector::of::<Text>(), "audit")
        })
        .register(text("b"))
        .register(Component::mapped(|it: Arc<&'static str>| it.to_string()).arg(0, "audit"))
        .bind("audit", "b")
        .build()?;
    assert_eq!(
        [
            read(&registry).await,
            read(registry.select("audit")).await,
            read(registry.select("a")).await
        ],
        ["b", "b", "a"]
    );
    assert_eq!(*registry.get::<String>().await?, "b");
    Ok(())
}

#[test]
fn a_binding_to_nothing_or_in_a_loop_is_an_error() {
    let base = || Registry::builder().register(text("main"));
    assert!(
        base()
            .bind("x", "mian")
            .build()
            .unwrap_err()
            .to_string()
            .contains(r#"did you mean "main""#)
    );
    assert_eq!(
        base()
            .bind("x", "y")
            .bind("y", "x")
            .build()
            .unwrap_err()
            .kind(),
        ErrorKind::Cycle
    );
}

#[tokio::test]
async fn a_fallback_serves_only_what_nothing_else_provides() -> Result<(), Error> {
    let fallback = || {
        Registry::builder().register(
            text("fallback")
                .provides::<dyn ToString + Send + Sync>(|it| it)
                .fallback(),
        )
    };
    assert_eq!(read(&fallback().build()?).await, "fallback");

    let real = || {
        Component::mapped(|_: Arc<u8>| String::from("real"))
            .provides::<Text>(|it| it)
            .when_available()
    };
    assert_eq!(
        read(&fallback().register(real()).build()?).await,
        "fallback"
    );
    let registry = fallback().register(real()).value(1_u8).build()?;
    assert_eq!(
        (read(&registry).await, registry.all::<Text>().await?.len()),
        ("real".into(), 1)
    );
    assert_eq!(
        registry
            .get::<dyn ToString + Send + Sync>()
            .await?
            .to_string(),
        "fallback"
    );
    Ok(())
}

#[tokio::test]
async fn a_fallback_whose_contracts_are_all_served_is_left_out_with_its_own_type()
-> Result<(), Error> {
    let real = Component::value(String::from("real")).provides::<Text>(|it| it);
    let registry = Registry::builder()
        .register(text("fallback").fallback())
        .register(real)
        .build()?;
    assert_eq!(
        (read(&registry).await, registry.first::<&str>().await?),
        ("real".into(), None)
    );
    Ok(())
}

#[test]
fn what_is_unavailable_is_left_out_with_those_that_need_it_and_the_listing_says_why() {
    let log = Log::new();
    let parts = || {
        [
            log.part("top").needs("cache").eager().when_available(),
            log.part("cache").needs("redis").eager().when_available(),
        ]
    };
    let statuses: Vec<_> = registry(parts())
        .components()
        .components
        .iter()
        .map(|it| it.status.to_string())
        .collect();
    assert_eq!(
        statuses,
        [
            "left out: it needs `features::support::Unit` tagged `cache`, and `cache` was left out",
            "left out: it needs `features::support::Unit` tagged `redis`, which nothing provides",
        ]
    );
    let error = builder(parts())
        .register(log.part("insists").needs("top").eager())
        .build()
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("`top` would match, but was left out"),
        "{error}"
    );
    let whole = builder(parts())
        .register(log.part("redis").singleton())
        .build()
        .unwrap();
    assert!(
        whole
            .components()
            .components
            .iter()
            .all(|it| it.status == Status::Idle)
    );
}

fn wrap(mark: &'static str) -> Component<Text> {
    Component::decorator(move |log: Arc<Log>, inner: Arc<Text>| async move {
        let text = format!("{mark}({})", (*inner).as_ref());
        Instance::<Text>::from_arc(Arc::new(text))
            .on_dispose(move |it| async move { log.push((*it).as_ref()) })
    })
}

#[tokio::test]
async fn decorators_stack_for_every_consumer_and_are_disposed_outermost_first() -> Result<(), Error>
{
    let log = Log::new();
    let registry = Registry::builder()
        .value(log.clone())
        .register(wrap("inner"))
        .register(text("a").primary().tag("t"))
        .register(wrap("outer").wrapping("t"))
        .register(text("b"))
        .build()?;
    assert_eq!(
        [
            read(&registry).await,
            read(registry.select(["a", "t"])).await
        ],
        ["outer(inner(a))"; 2]
    );
    let all = registry.construct::<Vec<Named<Text>>>().await?;
    let all: Vec<_> = all
        .iter()
        .map(|it| (it.metadata.name().as_str(), (*it.value).as_ref()))
        .collect();
    assert_eq!(all, [("a", "outer(inner(a))"), ("b", "inner(b)")]);
    assert_eq!(*registry.get::<&str>().await?, "a");
    registry.shutdown().await?;
    assert_eq!(
        log.all()
            .into_iter()
            .filter(|it| it != "inner(b)")
            .collect::<Vec<_>>(),
        ["outer(inner(a))", "inner(a)"]
    );
    Ok(())
}

#[tokio::test]
async fn a_decorator_has_the_scope_of_what_it_wraps_and_reaches_a_factorys_instances()
-> Result<(), Error> {
    let log = Log::new();
    let factory = Component::request(|| async {
        ["x", "y"]
            .map(|it| (it, Instance::new(it)))
            .into_iter()
            .collect::<Instances<_>>()
    });
    let registry = Registry::builder()
        .value(log.clone())
        .register(factory.provides::<Text>(|it| it))
        .register(wrap("w"))
        .build()?;
    for _ in 0..2 {
        let scope = registry.open_request()?;
        assert_eq!(read(scope.select("y")).await, "w(y)");
        scope.close().await?;
    }
    assert_eq!(log.all().len(), 4);
    Ok(())
}

#[test]
fn a_decorator_with_nothing_to_wrap_or_of_the_wrong_shape_is_an_error() {
    let base = || Registry::builder().value(Log::new());
    assert_eq!(
        base().register(wrap("w")).build().unwrap_err().kind(),
        ErrorKind::Unmatched
    );
    assert!(base().register(wrap("w").when_available()).build().is_ok());
    let unrelated = Component::decorator(|_: Arc<Log>| async { Instance::new(1_u8) });
    assert_eq!(
        base()
            .value(1_u8)
            .register(unrelated)
            .build()
            .unwrap_err()
            .kind(),
        ErrorKind::Invalid
    );
}

#[tokio::test]
async fn a_component_answers_its_own_parameters_unseen_by_others() -> Result<(), Error> {
    let sum = || Component::mapped(|a: Arc<u8>, b: Arc<u8>| u32::from(*a + *b));
    let nested = Component::mapped(|n: Arc<u16>| *n as u8).answer(0, Component::value(40_u16));
    let registry = Registry::builder()
        .value(2_u8)
        .register(sum().answer(1, nested))
        .build()?;
    assert_eq!(
        (
            *registry.get::<u32>().await?,
            registry.all::<u8>().await?.len(),
            registry.first::<u16>().await?
        ),
        (42, 1, None)
    );

    let error = Registry::builder()
        .value(2_u8)
        .register(sum().answer(1, Component::value(1_i32)))
        .build()
        .unwrap_err();
    assert!(
        error.to_string().contains("is `i32`, but it asks for `u8`"),
        "{error}"
    );
    Ok(())
}
