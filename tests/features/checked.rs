//! Sound wirings that `checked!` must accept. Those that it must refuse are in `tests/compile`.

#![allow(
    dead_code,
    clippy::redundant_allocation,
    reason = "the fields are there to be dependencies"
)]

use std::{collections::HashMap, io, sync::Arc};

use init_async::*;

trait Store: Send + Sync {
    fn name(&self) -> &'static str;
}

macro_rules! stores {
    ($($ty:ident)*) => {$(
        impl Store for $ty {
            fn name(&self) -> &'static str {
                stringify!($ty)
            }
        }
    )*};
}

#[tokio::test]
async fn it_sees_through_aliases_wrappers_and_every_kind_of_item() -> Result<(), Error> {
    type Shared<T> = Arc<T>;
    type Opened<T> = io::Result<Instance<T>>;
    struct Url;
    struct Db;
    struct Cache;
    struct Queue;
    struct Mail;

    #[component]
    const PORT: u16 = 80;
    #[component]
    static HOST: &str = "here";
    #[component]
    static LOCK: std::sync::Mutex<()> = std::sync::Mutex::new(());

    #[component]
    async fn db(
        _: Shared<Url>,
        _: Arc<u16>,
        _: Arc<&'static str>,
        _: Arc<&'static std::sync::Mutex<()>>,
    ) -> Opened<Db> {
        Ok(Instance::new(Db))
    }

    #[component]
    fn cache(_: Named<Db>) -> Option<Arc<Cache>> {
        Some(Arc::new(Cache))
    }

    #[component]
    impl Queue {
        #[component]
        fn new(_: (Arc<Db>, Arc<Cache>)) -> io::Result<Self> {
            Ok(Self)
        }
    }

    #[component]
    fn add(port: Arc<u16>, #[call] more: u16) -> u16 {
        *port + more
    }

    #[component]
    fn mail(
        #[inject(with = |_: Arc<Queue>, it: Arc<u16>| *it)] _port: u16,
        _: Arc<Function<u16, u16>>,
    ) -> Mail {
        Mail
    }

    #[component(action)]
    fn announce(_: Arc<Mail>, _: Lookup, _: ShutdownHandle) {}

    let module = checked![announce, mail, add, Queue, cache, db, LOCK, HOST, PORT, extern Url];
    let registry = Registry::builder().value(Url).module(module).build()?;
    registry.start().await?;
    assert!(
        registry
            .components()
            .components
            .iter()
            .all(|it| it.status == Status::Active)
    );
    registry.shutdown().await
}

#[tokio::test]
async fn a_primary_wins_and_the_other_provider_may_wrap_it() -> Result<(), Error> {
    #[component(provides = [dyn Store], primary)]
    struct Disk;
    #[component(provides = [dyn Store])]
    struct Cached(Arc<dyn Store>);
    #[component(provides = [dyn Store], fallback)]
    struct Memory(Arc<Cached>, Arc<io::Error>);
    stores!(Disk Cached Memory);

    let registry = Registry::builder()
        .module(checked![Cached, Memory, Disk])
        .build()?;
    assert_eq!(registry.get::<Cached>().await?.0.name(), "Disk");
    registry.shutdown().await
}

#[tokio::test]
async fn suppliers_close_cycles_and_reach_into_requests() -> Result<(), Error> {
    #[component]
    struct Parent(Arc<Child>, Supplier<Tx>);
    #[component]
    struct Child(Supplier<Parent>);
    #[component(request)]
    struct Tx(Arc<Repo>);
    #[component(service)]
    struct Repo(Arc<Parent>);

    let registry = Registry::builder()
        .module(checked![Parent, Child, Tx, Repo])
        .build()?;
    let (scope, parent) = (registry.open_request()?, registry.get::<Parent>().await?);
    assert!(Arc::ptr_eq(&parent.1.get_in(&scope).await?.0.0, &parent));
    scope.close().await?;
    registry.shutdown().await
}

#[tokio::test]
async fn what_it_cannot_judge_is_left_to_build() -> Result<(), Error> {
    struct Absent;
    struct Shard;

    #[component(name = "base")]
    const BASE: u8 = 1;

    #[component(name = "next")]
    fn next(#[inject(tag = "base")] base: Arc<u8>) -> u8 {
        *base + 1
    }

    #[component(decorator)]
    fn doubled(inner: Arc<u16>) -> u16 {
        *inner * 2
    }

    #[component]
    fn sum(all: Vec<Arc<u8>>, _: Option<Arc<Absent>>, _: HashMap<String, Arc<Absent>>) -> u16 {
        all.iter().map(|it| u16::from(**it)).sum()
    }

    #[component(when_available)]
    struct Extra(Arc<Absent>);

    #[component]
    fn shards() -> Instances<Shard> {
        let mut shards = Instances::new();
        shards.push("only", [], Instance::new(Shard));
        shards
    }

    #[component(per_injection_point)]
    fn label(point: InjectionPoint) -> String {
        point.tags().len().to_string()
    }

    #[derive(Dependency)]
    struct Parts(Arc<i64>);

    #[component]
    struct Top(
        Arc<u16>,
        Arc<Shard>,
        Arc<String>,
        Parts,
        #[inject(default)] Arc<i8>,
    );

    let module = checked![BASE, next, doubled, sum, Extra, shards, label, Top];
    let error = Registry::builder().module(module).build().unwrap_err();
    assert_eq!(
        error
            .problems()
            .iter()
            .map(Problem::missing)
            .collect::<Vec<_>>(),
        [Some(&Selector::of::<i64>())]
    );
    let registry = Registry::builder().module(module).value(0_i64).build()?;
    assert_eq!(*registry.get::<Top>().await?.0, 6);
    registry.shutdown().await
}

#[tokio::test]
async fn a_component_may_have_any_number_of_contracts() -> Result<(), Error> {
    use std::fmt::{Debug, Display};

    #[component(provides = [dyn Debug + Send + Sync, dyn Display + Send + Sync, dyn AsRef<str> + Send + Sync, dyn std::any::Any + Send + Sync])]
    fn text() -> String {
        "text".into()
    }

    #[component]
    struct Reader(Arc<dyn std::any::Any + Send + Sync>);

    let registry = Registry::builder().module(checked![Reader, text]).build()?;
    assert!(registry.get::<Reader>().await?.0.is::<String>());
    registry.shutdown().await
}

mod private {
    use super::*;

    struct Hidden;

    #[component]
    fn hidden() -> Hidden {
        Hidden
    }

    #[component]
    pub(crate) struct Shown(Arc<Hidden>);

    pub(super) fn module(builder: Builder) -> Builder {
        builder.module(checked![hidden, Shown])
    }
}

#[test]
fn lists_overlap_with_each_other_and_with_discovery() -> Result<(), Error> {
    let builder = Registry::builder()
        .module(private::module)
        .module(private::module)
        .module(checked![]);
    assert_eq!(
        builder
            .discover("features::checked::private")
            .build()?
            .components()
            .components
            .len(),
        2
    );
    Ok(())
}

#[tokio::test]
async fn a_root_keeps_only_what_it_needs_of_a_list() -> Result<(), Error> {
    #[component(action, name = "migrate")]
    fn migrate(_: Arc<Db>) {}
    #[component]
    struct Db;
    #[component(eager)]
    struct Server(Arc<Db>);

    let registry = Registry::builder()
        .module(checked![migrate, Db, Server])
        .root("migrate")
        .build()?;
    registry.start().await?;
    assert!(registry.first::<Db>().await?.is_some() && registry.first::<Server>().await?.is_none());
    registry.shutdown().await
}

#[test]
fn an_extern_type_may_take_the_place_of_a_listed_provider() {
    #[component(request, primary)]
    fn of_the_request(_: Arc<Holder>) -> u8 {
        1
    }
    #[component]
    struct Holder(Arc<u8>);

    let builder = Registry::builder()
        .register(Component::value(2_u8).name("fixed"))
        .bind(Selector::of::<u8>(), "fixed");
    assert!(
        builder
            .module(checked![of_the_request, Holder, extern u8])
            .build()
            .is_ok()
    );
}

#[test]
fn an_entry_may_be_conditional() -> Result<(), Error> {
    #[component]
    struct There;

    let module = checked![
        #[cfg(false)]
        NotThere,
        #[cfg(true)]
        #[cfg(test)]
        There,
        #[cfg(false)]
        There
    ];
    assert_eq!(
        Registry::builder()
            .module(module)
            .build()?
            .components()
            .components
            .len(),
        1
    );
    Ok(())
}

#[tokio::test]
async fn a_type_may_repeat_at_any_distance_in_a_long_list() -> Result<(), Error> {
    macro_rules! long_list {
        ($($name:ident)*) => {{
            $(
                #[component(provides = [dyn Send + Sync])]
                struct $name;
            )*

            #[component]
            fn near() -> u8 {
                1
            }

            #[component(primary)]
            fn far(_: Arc<A0>, _: Arc<G9>) -> u8 {
                2
            }

            #[component]
            fn user(number: Arc<u8>) -> u16 {
                u16::from(*number)
            }

            checked![near, $($name,)* far, user]
        }};
    }
    let list = long_list!(
        A0 A1 A2 A3 A4 A5 A6 A7 A8 A9 B0 B1 B2 B3 B4 B5 B6 B7 B8 B9 C0 C1 C2 C3 C4 C5 C6 C7 C8 C9
        D0 D1 D2 D3 D4 D5 D6 D7 D8 D9 E0 E1 E2 E3 E4 E5 E6 E7 E8 E9 F0 F1 F2 F3 F4 F5 F6 F7 F8 F9
        G0 G1 G2 G3 G4 G5 G6 G7 G8 G9
    );
    let registry = Registry::builder().module(list).build()?;
    assert_eq!(*registry.get::<u16>().await?, 2);
    registry.shutdown().await
}
