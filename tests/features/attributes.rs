//! `#[component]`, `#[disposes]`, `#[derive(Dependency)]`, and the forms of injection.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
};

use init_async::*;

use crate::support::*;

fn app<const N: usize>(components: [Component; N]) -> Builder {
    components
        .into_iter()
        .fold(Registry::builder(), Builder::register)
}

#[tokio::test]
async fn functions_return_any_form_and_stay_callable() -> Result<(), Error> {
    type Fallible = anyhow::Result<u64>;

    #[component]
    fn plain() -> u8 {
        1
    }
    #[component]
    async fn result(n: Arc<u8>) -> anyhow::Result<u16> {
        Ok(u16::from(*n) + 1)
    }
    #[component]
    async fn instance() -> std::io::Result<Instance<u32>> {
        Ok(Instance::new(3))
    }
    #[component]
    fn alias() -> Fallible {
        Ok(4)
    }
    #[component]
    fn shared() -> Arc<str> {
        "five".into()
    }
    #[component]
    fn many() -> Instances<i8> {
        [("six", Instance::new(6))].into_iter().collect()
    }
    #[component]
    fn fails() -> anyhow::Result<i16> {
        anyhow::bail!("no")
    }
    let registry = Registry::builder()
        .discover(module_path!())
        .root("features::attributes::plain")
        .build()?;
    assert_eq!(*registry.get::<u8>().await?, plain());

    let components = [
        plain::component,
        result::component,
        instance::component,
        alias::component,
        shared::component,
        many::component,
        fails::component,
    ];
    let registry = app(components.map(|make| make())).build()?;
    let got = registry
        .construct::<(Arc<u16>, Arc<u32>, Arc<u64>, Arc<str>, Arc<i8>)>()
        .await?;
    assert_eq!(
        (*got.0, *got.1, *got.2, &*got.3, *got.4),
        (2, 3, 4, "five", 6)
    );
    assert_eq!(
        registry.get::<i16>().await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    Ok(())
}

#[tokio::test]
async fn consts_and_statics_are_components() -> Result<(), Error> {
    #[component]
    const PORT: u16 = 80;
    #[component(name = "motto")]
    static MOTTO: &str = "hi";
    #[component]
    static HITS: AtomicU8 = AtomicU8::new(0);

    let registry = app([PORT::component(), MOTTO::component(), HITS::component()]).build()?;
    registry.get::<&AtomicU8>().await?.fetch_add(1, SeqCst);
    assert_eq!(
        (
            *registry.get::<u16>().await?,
            *registry.select("motto").get::<&str>().await?,
            HITS.load(SeqCst)
        ),
        (PORT, MOTTO, 1)
    );
    Ok(())
}

#[tokio::test]
async fn options_reach_the_component() -> Result<(), Error> {
    const FAST: Tag = Tag::new("fast");
    trait A: Send + Sync {}
    trait B: Send + Sync {}
    struct Both;
    impl A for Both {}
    impl B for Both {}

    #[component(action, name = "first")]
    fn prepare(log: Arc<Log>) {
        log.push("prepared");
    }
    #[component(eager, tags = [FAST, "x"], provides = [dyn A, dyn B], primary, after = ["first"], dispose = close)]
    fn both(log: Arc<Log>) -> Both {
        log.push("both");
        Both
    }
    async fn close(_: Arc<Both>) -> Result<(), &'static str> {
        Err("closed")
    }
    #[component(service, dispose = note)]
    fn rival(
        #[inject(tag = [FAST, "x"], tag = "features::attributes::both")] _a: Arc<dyn A>,
        log: Arc<Log>,
    ) -> (Arc<Log>,) {
        (log,)
    }
    fn note(it: &(Arc<Log>,)) {
        it.0.push("noted");
    }
    #[component(request, fallback, when_available)]
    fn absent(_: Arc<Both>, _: Arc<char>) -> bool {
        true
    }
    let (log, line) = (Log::new(), line!() - 3);
    let registry = app([
        both::component(),
        prepare::component(),
        rival::component(),
        absent::component(),
    ])
    .value(log.clone())
    .value(Both)
    .build()?;
    registry.start().await?;
    let _held = registry
        .construct::<(Arc<dyn B>, Arc<Both>, Arc<(Arc<Log>,)>)>()
        .await?;
    let listed = registry.components().components;
    assert_eq!(
        listed
            .iter()
            .map(|it| it.scope.as_str())
            .collect::<Vec<_>>(),
        [
            "eager",
            "eager",
            "service",
            "singleton",
            "singleton",
            "request"
        ]
    );
    assert_eq!(
        (listed[5].location.file(), listed[5].location.line()),
        (file!(), line)
    );
    assert_eq!(
        registry.shutdown().await.unwrap_err().kind(),
        ErrorKind::Dispose
    );
    assert_eq!(log.all(), ["prepared", "both", "noted"]);
    Ok(())
}

#[component]
struct Cache {
    log: Arc<Log>,
    #[inject(skip)]
    size: u8,
    #[inject(with = || None)]
    own: Option<Supplier<Self>>,
}

#[component]
impl Cache {
    #[post_construct]
    async fn warm_up(&mut self) -> Result<(), &'static str> {
        self.log.push(format!("warm {}", self.size));
        if self.size > 0 {
            Ok(())
        } else {
            Err("too small")
        }
    }

    #[inject]
    fn set(&mut self, #[inject(tag = "size")] size: Arc<u8>, own: Supplier<Self>) {
        (self.size, self.own) = (*size, Some(own));
    }

    #[pre_destroy]
    fn flush(&self) {
        self.log.push("flush");
    }

    #[pre_destroy]
    async fn close(&self) {
        self.log.push("close");
    }
}

#[tokio::test]
async fn a_struct_is_injected_and_set_up_before_anyone_sees_it() -> Result<(), Error> {
    let log = Log::new();
    let build = |size: u8| {
        app([Cache::component()])
            .value(log.clone())
            .value(9_u8)
            .register(Component::value(size).name("size"))
            .build()
    };
    assert_eq!(
        build(0)?.get::<Cache>().await.err().unwrap().kind(),
        ErrorKind::Provider
    );
    let registry = build(4)?;
    assert_eq!(
        registry
            .get::<Cache>()
            .await?
            .own
            .as_ref()
            .unwrap()
            .get()
            .await?
            .size,
        4
    );
    registry.shutdown().await?;
    assert_eq!(log.all(), ["warm 0", "warm 4", "flush", "close"]);
    Ok(())
}

mod conn {
    use super::*;

    pub(super) struct Conn(pub(super) Arc<Log>);

    #[component]
    impl Conn {
        #[component(name = "conn")]
        pub(super) async fn open(log: Arc<Log>) -> anyhow::Result<Instance<Self>> {
            Ok(Instance::new(Self(log)).on_dispose(|it| async move { it.0.push("own") }))
        }
    }

    #[component]
    pub(super) fn handle(log: Arc<Log>, _: Arc<Conn>) -> [Arc<Log>; 1] {
        [log]
    }
}

#[disposes(conn::Conn)]
async fn hang_up(conn: Arc<conn::Conn>) {
    conn.0.push("hung up");
}

#[disposes(conn::handle)]
fn release([log]: &[Arc<Log>; 1]) {
    log.push("released");
}

#[tokio::test]
async fn a_constructor_is_a_component_and_disposers_are_declared_from_the_other_side()
-> Result<(), Error> {
    let log = Log::new();
    let registry = app([conn::Conn::component(), conn::handle::component()])
        .value(log.clone())
        .build()?;
    registry.get::<[Arc<Log>; 1]>().await?;
    registry.select("conn").get::<conn::Conn>().await?;
    registry.shutdown().await?;
    assert_eq!(log.all(), ["released", "hung up", "own"]);
    Ok(())
}

struct Settings {
    server: (String, u16),
}

#[derive(Dependency)]
struct Inner<T: Send + Sync + 'static>(#[inject(tag = "b")] Arc<T>, ());

#[derive(Dependency)]
struct Forms {
    inner: Inner<u8>,
    pair: (Vec<Arc<u8>>, OrDefault<u32>),
    by_name: HashMap<String, Arc<u8>>,
    #[inject(tag = "even")]
    sorted: BTreeMap<Tag, Arc<u8>>,
    #[inject(tag = "even")]
    named: Named<u8>,
    no_name: Option<Named<char>>,
    all_named: Vec<Named<u8>>,
    #[inject(pick = Settings.server.1)]
    port: u16,
    #[inject(with = |settings: Arc<Settings>, all: Vec<Arc<u8>>| format!("{}{}", settings.server.0, all.len()))]
    mapped: String,
    #[inject(tag = "a", default = Arc::new(7))]
    present: Arc<u8>,
    #[inject(tag = "z", default)]
    absent: Arc<u8>,
    #[inject(tag = "even")]
    untyped: Vec<AnyInstance>,
}

#[tokio::test]
async fn a_derived_struct_takes_every_form_without_being_registered() -> Result<(), Error> {
    let registry = Registry::builder()
        .value(Settings {
            server: ("host".into(), 80),
        })
        .register(Component::value(1_u8).name("a"))
        .register(Component::mapped(|| 2_u8).name("b").tag("even"))
        .register(
            Component::value(4_i64)
                .tag("even")
                .provides::<dyn ToString + Send + Sync>(|it| it),
        )
        .build()?;
    let it = registry.construct::<Forms>().await?;
    assert_eq!(
        (
            *it.inner.0,
            it.inner.1,
            it.pair.0.len(),
            *it.pair.1,
            *it.by_name["a"],
            *it.sorted["b"],
            it.sorted.len()
        ),
        (2, (), 2, 0, 1, 2, 1)
    );
    let Named {
        metadata, value, ..
    } = it.named;
    assert_eq!(
        (
            metadata.name().as_str(),
            metadata.tags(),
            metadata.scope(),
            *value
        ),
        ("b", &[Tag::new("even")][..], Scope::Service, 2)
    );
    assert_eq!(
        (
            it.no_name.is_none(),
            it.all_named[0].metadata.name().as_str()
        ),
        (true, "a")
    );
    assert_eq!(
        (it.port, &*it.mapped, *it.present, *it.absent),
        (80, "host2", 1, 0)
    );
    assert_eq!(
        it.untyped
            .iter()
            .map(|it| it.downcast::<u8>().map(|it| *it))
            .collect::<Vec<_>>(),
        [Some(2), None]
    );
    assert_eq!(
        it.untyped[1]
            .downcast::<dyn ToString + Send + Sync>()
            .unwrap()
            .to_string(),
        "4"
    );
    Ok(())
}

#[test]
fn a_miss_names_the_field() {
    let error = Registry::builder()
        .register(Component::mapped(|_: Forms| ()))
        .build()
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("parameter 0 (`port`) asks for `features::attributes::Settings`"),
        "{error}"
    );
}

#[tokio::test]
async fn function_components_inject_once_and_merge_at_each_call() -> Result<(), Error> {
    #[component]
    async fn scale(factor: Arc<u32>, #[call] n: u32) -> u32 {
        *factor * n
    }
    #[component]
    fn label(
        #[call(merge = HashMap<String, Arc<u8>>, tag = "on")] all: BTreeMap<String, Arc<u8>>,
        #[call] prefix: &'static str,
    ) -> String {
        format!("{prefix}{all:?}")
    }
    let calls = AtomicU8::new(2);
    let registry = app([scale::component(), label::component()])
        .register(Component::mapped(move || {
            u32::from(calls.fetch_add(1, SeqCst))
        }))
        .register(Component::value(1_u8).name("a").tag("on"))
        .register(Component::value(2_u8).name("b"))
        .register(Component::function(merge_last(
            |all: Vec<Arc<u8>>| all,
            |n: usize, all: Vec<Arc<u8>>| async move { n + all.len() },
        )))
        .build()?;
    let scale = registry.get::<Function<u32, u32>>().await?;
    assert_eq!((scale.call(5).await, scale.call(6).await), (10, 12));
    let label = registry
        .get::<Function<(BTreeMap<String, Arc<u8>>, &str), String>>()
        .await?;
    assert_eq!(
        label.call(([("z".into(), Arc::new(9))].into(), ">")).await,
        r#">{"a": 1, "z": 9}"#
    );
    assert_eq!(label.call((BTreeMap::new(), "")).await, r#"{"a": 1}"#);
    assert_eq!(
        registry
            .get::<Function<(usize, Vec<Arc<u8>>), usize>>()
            .await?
            .call((10, vec![Arc::new(0)]))
            .await,
        13
    );
    Ok(())
}

#[tokio::test]
async fn decorators_and_point_factories_have_attribute_forms() -> Result<(), Error> {
    #[component(per_injection_point)]
    fn asker(point: InjectionPoint) -> Option<String> {
        point.parameter_name().map(String::from)
    }
    #[component(decorator, wrapping = "features::attributes::asker")]
    fn shout(inner: Arc<String>) -> String {
        inner.to_uppercase()
    }
    #[component]
    fn user(r#type: Arc<String>) -> [Arc<String>; 1] {
        [r#type]
    }
    let registry = app([asker::component(), shout::component(), user::component()]).build()?;
    assert_eq!(*registry.get::<[Arc<String>; 1]>().await?[0], "TYPE");
    assert_eq!(registry.first::<String>().await?, None);
    Ok(())
}

#[tokio::test]
async fn a_function_that_returns_an_option_provides_what_is_in_it() -> Result<(), Error> {
    #[component]
    fn some() -> Option<u8> {
        Some(1)
    }
    #[component]
    async fn none() -> std::io::Result<Option<Arc<str>>> {
        Ok(None)
    }
    let registry = app([some::component(), none::component()]).build()?;
    assert_eq!(
        registry
            .construct::<(Option<Arc<u8>>, Option<Arc<str>>)>()
            .await?,
        (Some(Arc::new(1)), None)
    );
    assert_eq!(
        registry.get::<str>().await.unwrap_err().kind(),
        ErrorKind::Missing
    );
    Ok(())
}

#[tokio::test]
async fn fields_parameters_and_methods_may_be_conditional() -> Result<(), Error> {
    #[component]
    struct Fields {
        #[cfg(not(test))]
        off: Arc<char>,
        #[cfg(test)]
        #[inject(tag = "on")]
        on: Arc<u8>,
    }
    #[component]
    impl Fields {
        #[cfg(not(test))]
        #[post_construct]
        fn off(&mut self) {}
    }
    struct Made(u8);
    #[component]
    impl Made {
        #[cfg(not(test))]
        #[component]
        fn new() -> Self {
            Self(0)
        }

        #[cfg(test)]
        #[component]
        fn new(
            #[cfg(not(test))] _off: Arc<char>,
            #[inject(tag = "on")] on: Arc<u8>,
            fields: Arc<Fields>,
        ) -> Self {
            Self(*on + *fields.on)
        }
    }
    let registry = app([Fields::component(), Made::component()])
        .value(9_u8)
        .register(Component::value(2_u8).name("on"))
        .build()?;
    assert_eq!(registry.get::<Made>().await?.0, 4);
    Ok(())
}

#[test]
fn each_case_of_a_generic_type_has_a_name_of_its_own() {
    struct Repo<T>(T);
    macro_rules! repos {
        ($($ty:ty),*) => {$(
            #[component]
            impl Repo<$ty> {
                #[component]
                fn new() -> Self {
                    Self(0)
                }
            }
        )*};
    }
    repos!(u8, u16);
    let registry = app([<Repo<u8>>::component()])
        .discover(module_path!())
        .root("features::attributes::Repo<u16>")
        .build()
        .unwrap();
    assert_eq!(
        registry
            .explain("features::attributes::Repo<u8>")
            .unwrap()
            .component
            .status,
        Status::Idle
    );
}
