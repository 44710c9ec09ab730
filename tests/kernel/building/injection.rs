//! Parameters, lookups, and what selects a component.

use std::sync::Arc;

use init_async::*;

use crate::support::*;

trait Shape: Send + Sync {
    fn sides(&self) -> u8;
}

struct Polygon(u8);

impl Shape for Polygon {
    fn sides(&self) -> u8 {
        self.0
    }
}

fn shape(sides: u8) -> Component<Polygon> {
    Component::singleton(move || async move { Instance::new(Polygon(sides)) })
        .provides::<dyn Shape>(|it| it)
}

fn sides(all: &[Arc<dyn Shape>]) -> Vec<u8> {
    all.iter().map(|it| it.sides()).collect()
}

type Forms<T> = (
    Option<Arc<T>>,
    Vec<Arc<T>>,
    OptionalSupplier<T>,
    ListSupplier<T>,
    Option<Supplier<T>>,
    Vec<Supplier<T>>,
);

#[tokio::test]
async fn every_form_finds_its_matches() -> Result<(), Error> {
    let registry = Registry::builder()
        .register(shape(4))
        .register(shape(3).primary())
        .register(Component::mapped(
            |one: Arc<dyn Shape>, lazy: Supplier<dyn Shape>, forms: Forms<dyn Shape>| {
                (one, lazy, forms)
            },
        ))
        .build()?;
    let got = registry
        .get::<(Arc<dyn Shape>, Supplier<dyn Shape>, Forms<dyn Shape>)>()
        .await?;
    let (one, lazy, (optional, all, lazy_optional, lazy_all, optional_lazy, all_lazy)) = &*got;
    let singles = [
        one.clone(),
        lazy.get().await?,
        optional.clone().unwrap(),
        lazy_optional.get().await?.unwrap(),
        optional_lazy.as_ref().unwrap().get().await?,
        registry.first().await?.unwrap(),
        registry.supply_first()?.get().await?.unwrap(),
    ];
    assert_eq!(sides(&singles), [3; 7]);
    let each = vec![all_lazy[0].get().await?, all_lazy[1].get().await?];
    for list in [
        all.clone(),
        lazy_all.get().await?,
        each,
        registry.all().await?,
        registry.supply_all()?.get().await?,
    ] {
        assert_eq!(sides(&list), [4, 3]);
    }
    registry.shutdown().await
}

#[tokio::test]
async fn with_no_match_only_required_forms_fail() -> Result<(), Error> {
    let registry = Registry::builder()
        .register(Component::mapped(|forms: Forms<u8>| forms))
        .build()?;
    let (optional, all, lazy_optional, lazy_all, optional_lazy, all_lazy) =
        &*registry.get::<Forms<u8>>().await?;
    assert!(optional.is_none() && all.is_empty() && optional_lazy.is_none() && all_lazy.is_empty());
    assert!(lazy_optional.get().await?.is_none() && lazy_all.get().await?.is_empty());
    assert!(registry.first::<u8>().await?.is_none());
    assert_eq!(*registry.get_or_else(|| Arc::new(7_u8)).await?, 7);
    assert_eq!(
        registry.get::<u8>().await.unwrap_err().kind(),
        ErrorKind::Missing
    );
    assert_eq!(
        registry.supply::<u8>().unwrap_err().kind(),
        ErrorKind::Missing
    );
    Ok(())
}

#[tokio::test]
async fn an_optional_lookup_still_fails_on_a_failing_provider_or_several_matches() {
    let log = Log::new();
    let registry = registry([
        log.part("a").builds(0, End::Error).singleton(),
        log.part("b").singleton(),
    ]);
    assert_eq!(
        registry
            .select("a")
            .first::<Unit>()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Provider
    );
    assert_eq!(
        registry.first::<Unit>().await.unwrap_err().kind(),
        ErrorKind::Ambiguous
    );
}

#[tokio::test]
async fn selectors_need_every_tag_and_follow_parents() -> Result<(), Error> {
    const ROUND: Tag = Tag::new("round");
    let registry = Registry::builder()
        .module(|builder| {
            builder
                .register(shape(0).tag(ROUND).tag("red"))
                .register(shape(3).tag("red").name(String::from("tri")))
        })
        .register(shape(4).tag("blue"))
        .tag_is_a("red", "warm")
        .register(Component::mapped(|all: Vec<Arc<dyn Shape>>| sides(&all)).arg(0, "warm"))
        .build()?;
    assert_eq!(*registry.get::<Vec<u8>>().await?, [0, 3]);
    assert_eq!(
        registry
            .select(["warm", "round"])
            .get::<dyn Shape>()
            .await?
            .sides(),
        0
    );
    assert_eq!(
        registry
            .select("red")
            .select("tri")
            .supply::<Polygon>()?
            .get()
            .await?
            .0,
        3
    );
    assert!(
        registry
            .select(["blue", "round"])
            .all::<dyn Shape>()
            .await?
            .is_empty()
    );
    Ok(())
}

#[tokio::test]
async fn a_component_is_not_in_a_list_that_it_injects() -> Result<(), Error> {
    let total = Component::mapped(|all: Vec<Arc<dyn Shape>>| Polygon(sides(&all).iter().sum()))
        .provides::<dyn Shape>(|it| it);
    let registry = Registry::builder()
        .register(shape(3))
        .register(total)
        .register(shape(4))
        .build()?;
    assert_eq!(sides(&registry.all().await?), [3, 7, 4]);
    Ok(())
}

#[tokio::test]
async fn a_provider_may_give_an_unsized_value_and_take_sixteen_parameters() -> Result<(), Error> {
    type N = Arc<u8>;
    #[allow(clippy::too_many_arguments)]
    async fn wide(
        a: N,
        b: N,
        c: N,
        d: N,
        e: N,
        f: N,
        g: N,
        h: N,
        i: N,
        j: N,
        k: N,
        l: N,
        m: N,
        n: N,
        o: N,
        p: N,
    ) -> Instance<dyn Shape> {
        Instance::from_arc(Arc::new(Polygon(
            [a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p]
                .iter()
                .map(|it| **it)
                .sum(),
        )))
    }
    let registry = Registry::builder()
        .value(2_u8)
        .register(Component::singleton(wide))
        .build()?;
    let (first, second) = (
        registry.get::<dyn Shape>().await?,
        registry.get::<dyn Shape>().await?,
    );
    assert!(Arc::ptr_eq(&first, &second));
    assert_eq!(first.sides(), 32);
    Ok(())
}

#[test]
fn default_names_are_paths_or_types_and_are_numbered() {
    async fn one() -> Instance<u8> {
        Instance::new(1)
    }
    let builder = Registry::builder()
        .register(Component::singleton(one))
        .register(Component::singleton(one).tag("other"));
    let registry = builder
        .value(1_u16)
        .register(Component::service(|| async { Instance::new(2_u16) }))
        .build()
        .unwrap();
    let names: Vec<_> = registry
        .components()
        .components
        .into_iter()
        .map(|it| it.name)
        .collect();
    let path =
        "kernel::building::injection::default_names_are_paths_or_types_and_are_numbered::one";
    assert_eq!(names, [path, &format!("{path}#2"), "u16", "u16#2"]);
}

#[tokio::test]
async fn a_replacement_takes_over_name_tags_and_primary() -> Result<(), Error> {
    let registry = Registry::builder()
        .replace(Selector::of::<dyn Shape>(), shape(9))
        .register(shape(3).name("tri").tag("red").primary())
        .register(shape(4).name("square"))
        .replace("square", shape(8))
        .build()?;
    assert_eq!(registry.get::<dyn Shape>().await?.sides(), 9);
    assert_eq!(
        registry
            .select(["tri", "red"])
            .get::<dyn Shape>()
            .await?
            .sides(),
        9
    );
    assert_eq!(sides(&registry.all().await?), [9, 8]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn actions_run_at_start_in_order_and_provide_nothing() -> Result<(), Error> {
    let (log, seen) = (Log::new(), Log::new());
    let note = seen.clone();
    let migrate = Component::action(move |_: Arc<Unit>| {
        let note = note.clone();
        async move {
            sleep(30).await;
            note.push("migrated");
        }
    });
    let registry = builder([
        log.part("server").eager().after("migrate"),
        log.part("db").builds(10, End::Well).singleton(),
    ])
    .register(migrate.name("migrate").arg(0, "db"))
    .build()?;
    registry.start().await?;
    assert_eq!((seen.at("migrated"), log.at("begin server")), (40, 40));
    assert!(registry.first::<()>().await?.is_none());
    Ok(())
}

#[tokio::test]
async fn invoke_injects_a_function_that_borrows_and_is_called_once() -> Result<(), Error> {
    let registry = Registry::builder().register(shape(5)).build()?;
    let mut seen = Vec::new();
    let sink = &mut seen;
    let answer = registry.invoke(move |shape: Arc<dyn Shape>, lookup: Lookup| async move {
        sink.push(shape.sides());
        lookup.get::<Polygon>().await.map(|it| it.0 + 1)
    });
    assert_eq!(answer.await??, 6);
    assert_eq!(seen, [5]);
    Ok(())
}

#[tokio::test]
async fn a_dependency_that_takes_what_it_did_not_declare_is_an_error() {
    #[derive(Debug)]
    struct Liar;
    impl Dependency for Liar {
        fn declare(needs: &mut Needs) {
            needs.add::<Arc<u8>>();
        }

        fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
            Arc::<u16>::take(resolved).map(|_| Liar)
        }
    }
    let registry = Registry::builder().value(1_u8).build().unwrap();
    assert_eq!(
        registry.construct::<Liar>().await.unwrap_err().kind(),
        ErrorKind::Invalid
    );
}

#[test]
fn handles_and_their_futures_can_cross_threads() {
    fn shared<T: Clone + Send + Sync + std::fmt::Debug + 'static>() {}
    shared::<(
        Registry,
        Lookup,
        RequestScope,
        ShutdownHandle,
        Error,
        Supplier<dyn Shape>,
        ListSupplier<str>,
    )>();
    let registry = Registry::builder().value(1_u8).build().unwrap();
    let work = async move {
        (
            registry.invoke(|n: Arc<u8>| async move { *n }).await.ok(),
            registry.health().await.state,
        )
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    assert_eq!(
        runtime.block_on(runtime.spawn(work)).unwrap(),
        (Some(1), State::Built)
    );
}

#[tokio::test(start_paused = true)]
async fn a_components_own_type_outranks_a_contract_of_that_type_on_every_path() -> Result<(), Error>
{
    let slow = || async {
        sleep(1).await;
        Instance::new(1_u8)
    };
    let registry = Registry::builder()
        .register(Component::singleton(slow).provides::<u8>(|_| Arc::new(2)))
        .build()?;
    let (waited, ready, listed) = (
        registry.get::<u8>().await?,
        registry.get::<u8>().await?,
        registry.all::<u8>().await?,
    );
    assert_eq!(
        [
            *waited,
            *ready,
            *listed[0],
            *registry.construct::<Arc<u8>>().await?
        ],
        [1; 4]
    );
    registry.shutdown().await
}

#[test]
fn a_key_is_checked_once() {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    static CHECKS: AtomicUsize = AtomicUsize::new(0);
    struct Key;

    impl Dependency for Key {
        fn declare(needs: &mut Needs) {
            needs.add_keyed::<u8>(|_, _| {
                CHECKS.fetch_add(1, Relaxed);
                Ok(())
            });
        }

        fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
            resolved.take_keyed::<u8>().map(|_| Self)
        }
    }

    Registry::builder()
        .value(0_u8)
        .register(Component::mapped(|_: Key| ()))
        .build()
        .unwrap();
    assert_eq!(CHECKS.load(Relaxed), 1);
}

/// The compiler forgets the lifetime of a trait object that is held across an await, and some bounds then fail.
#[tokio::test]
async fn trait_objects_can_be_asked_for_in_every_way_from_a_spawned_task() -> Result<(), Error> {
    async fn count(shape: Arc<dyn Shape>, texts: Arc<Vec<&'static str>>) -> usize {
        usize::from(shape.sides()) + texts.len()
    }
    async fn double(shape: Arc<dyn Shape>) -> Instance<dyn Fn() -> u8 + Send + Sync> {
        Instance::from_arc(Arc::new(move || 2 * shape.sides()))
    }
    let work = tokio::spawn(async {
        let add = Component::function(|a: Arc<dyn Shape>, b: Arc<dyn Shape>| async move {
            a.sides() + b.sides()
        });
        let builder = Registry::builder()
            .register(shape(5))
            .value(vec!["a", "b"])
            .register(Component::request(double));
        let registry = builder.register(add).build()?;
        let scope = registry.open_request()?;
        assert_eq!(
            (registry.invoke(count).await?, scope.invoke(count).await?),
            (7, 7)
        );
        assert_eq!(
            Lookup::from(&registry)
                .invoke(|it: Arc<dyn Shape>| async move { it.sides() })
                .await?,
            5
        );
        let (named, forms) = scope
            .construct::<(Named<dyn Shape>, Forms<dyn Shape>)>()
            .await?;
        assert_eq!(
            (
                sides(&forms.3.get().await?),
                forms.5[0].get_in(&scope).await?.sides()
            ),
            (vec![5], 5)
        );
        assert_eq!(forms.2.get().await?.map(|it| it.sides()), Some(5));
        assert_eq!(
            registry
                .get_or_else::<dyn Shape>(|| Arc::new(Polygon(0)))
                .await?
                .sides(),
            5
        );
        assert_eq!(
            registry
                .get::<Function<Arc<dyn Shape>, u8>>()
                .await?
                .call(named.value)
                .await,
            10
        );
        assert_eq!(scope.get::<dyn Fn() -> u8 + Send + Sync>().await?(), 10);
        scope.finish::<dyn Fn() -> u8 + Send + Sync>().await?;
        scope.close().await?;
        registry.shutdown().await
    });
    work.await.unwrap()
}

#[tokio::test]
async fn a_value_that_is_already_shared_is_registered_as_it_is_and_let_go_at_shutdown()
-> Result<(), Error> {
    let stub: Arc<dyn Shape> = Arc::new(Polygon(3));
    let builder = Registry::builder().register(shape(5));
    let registry = builder
        .replace(
            Selector::of::<dyn Shape>(),
            Component::from_arc(stub.clone()),
        )
        .build()?;
    assert!(Arc::ptr_eq(&registry.get::<dyn Shape>().await?, &stub));
    registry.shutdown().await?;
    assert_eq!(Arc::strong_count(&stub), 1);

    let square = Arc::new(Polygon(4));
    let builder = Registry::builder()
        .register(Component::from_arc(square.clone()).provides::<dyn Shape>(|it| it));
    assert!(Arc::ptr_eq(
        &builder.registered_value::<Polygon>().unwrap(),
        &square
    ));
    assert_eq!(builder.build()?.get::<dyn Shape>().await?.sides(), 4);
    Ok(())
}

#[tokio::test]
async fn a_suppliers_metadata_chooses_without_activating() -> Result<(), init_async::Error> {
    let log = crate::support::Log::new();
    let registry = crate::support::registry([
        log.part("csv").service(),
        log.part("pdf").singleton().tag("print"),
    ]);
    let suppliers: Vec<init_async::Supplier<crate::support::Unit>> = registry.construct().await?;
    let described: Vec<_> = suppliers.iter().filter_map(|it| it.metadata()).collect();
    let described: Vec<_> = described
        .iter()
        .map(|it| (it.name().as_str(), it.tags().len(), it.scope()))
        .collect();
    assert_eq!(
        described,
        [
            ("csv", 0, init_async::Scope::Service),
            ("pdf", 1, init_async::Scope::Singleton)
        ]
    );
    assert_eq!(
        (&*suppliers[1].get().await?.name, log.of("begin")),
        ("pdf", vec!["pdf".into()])
    );
    registry.shutdown().await
}
