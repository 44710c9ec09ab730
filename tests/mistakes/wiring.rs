//! Mistakes in the graph.

use std::sync::Arc;

use init_async::*;
use insta::assert_snapshot;

use crate::refusal;

trait Store: Send + Sync {}

#[component(provides = [dyn Store])]
struct Db;

impl Store for Db {}

#[component(provides = [dyn Store])]
struct Cached(Arc<dyn Store>);

impl Store for Cached {}

#[test]
fn a_wrapper_that_is_no_decorator() {
    let app = || Registry::builder().register(Db::component());
    assert_snapshot!(refusal(app().register(Cached::component())));
}

#[test]
fn a_primary_wrapper_that_is_no_decorator() {
    let app = || Registry::builder().register(Db::component());
    assert_snapshot!(refusal(app().register(Cached::component().primary())));
}

#[test]
fn only_related_types_are_offered() {
    struct Pool;
    struct ReadOnlyPool;

    let app = Registry::builder().value(ReadOnlyPool).value(0_u8);
    assert_snapshot!(refusal(
        app.register(Component::mapped(|_: Arc<Pool>| 0_u16))
    ));
}

#[test]
fn a_keyed_need_of_ones_own_is_not_a_setting() {
    struct Flags;
    struct Flag;

    impl Dependency for Flag {
        fn declare(needs: &mut Needs) {
            needs.add_keyed::<Flags>(|_, _| Ok(()));
        }

        fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
            resolved.take_keyed::<Flags>().map(|_| Self)
        }
    }

    let reader = Component::mapped(|_: Flag| 0_u8).arg(0, "dark_mode");
    assert_snapshot!(refusal(Registry::builder().register(reader)));
}

#[tokio::test]
async fn one_instance_by_tags_alone_must_be_the_only_match() -> Result<(), Error> {
    let reader = Component::mapped(|it: AnyInstance| it.metadata().name().to_string());
    let registry = Registry::builder()
        .register(Component::value(3_u8).name("retries").tag("limit"))
        .register(Component::value(9_u16).name("connections").tag("limit"))
        .register(reader.arg(0, "connections"))
        .build()?;
    assert_eq!(*registry.get::<String>().await?, "connections");
    let one: Option<AnyInstance> = registry.select("retries").construct().await?;
    assert_eq!(one.unwrap().downcast::<u8>().as_deref(), Some(&3));
    let none: Option<AnyInstance> = registry.select("absent").construct().await?;
    assert!(none.is_none());
    let missing = registry.select("absent").construct::<AnyInstance>().await;
    assert_eq!(missing.unwrap_err().kind(), ErrorKind::Missing);
    let several = registry.select("limit").construct::<AnyInstance>().await;
    assert_snapshot!(format!("{:?}", several.unwrap_err()));
    registry.shutdown().await
}

#[tokio::test]
async fn a_point_factory_is_not_missing_for_those_that_inject_it() -> Result<(), Error> {
    struct Tickets(std::sync::Mutex<u8>);

    #[async_trait]
    impl PointFactory for Tickets {
        type Value = u8;

        async fn create(
            &self,
            _: InjectionPoint,
            _: Arguments,
        ) -> Result<Option<Instance<u8>>, BoxError> {
            let mut issued = self.0.lock().unwrap();
            *issued += 1;
            Ok(Some(Instance::new(*issued)))
        }
    }

    let report = |tickets: Arc<Tickets>| format!("{} issued", tickets.0.lock().unwrap());
    let registry = Registry::builder()
        .register(Component::per_injection_point(Tickets(0.into())))
        .register(Component::mapped(report))
        .build()?;
    assert_eq!(
        [*registry.get::<u8>().await?, *registry.get().await?],
        [1, 2]
    );
    assert_eq!(*registry.get::<String>().await?, "2 issued");
    registry.shutdown().await
}

#[test]
fn a_contract_that_a_wiring_file_leaves_with_no_service() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("wiring.json");
    let wiring = r#"{ "contracts": [{ "name": "mistakes::wiring::Store", "services": [] }] }"#;
    std::fs::write(&path, wiring).unwrap();
    let app = Registry::builder()
        .register(Db::component())
        .wiring_file(&path);
    assert_snapshot!(crate::warnings(app).replace(path.to_str().unwrap(), "wiring.json"));
}

#[test]
fn the_keys_of_no_configuration() {
    let print = Component::action(async |_: config::Keys| {});
    assert_snapshot!(refusal(Registry::builder().register(print)));
}
