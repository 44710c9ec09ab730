//! Multi-instance factories, injection-point factories, and driven components.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use init_async::*;

use crate::support::*;

#[derive(Debug)]
struct Shard(&'static str);

struct Shards(&'static [&'static str]);

#[async_trait]
impl Factory for Shards {
    type Value = Shard;

    fn declare(&self, parameters: &mut Parameters<'_>) {
        parameters.add::<Arc<Log>>();
    }

    async fn create(&self, mut arguments: Arguments) -> Result<Instances<Shard>, BoxError> {
        let (log, mut all) = (arguments.take::<Arc<Log>>()?, Instances::new());
        log.push("run factory");
        for name in self.0 {
            let log = log.clone();
            let shard = Instance::new(Shard(name))
                .on_dispose(|it| async move { log.push(format!("down {}", it.0)) });
            all.push(*name, [Tag::from(format!("len{}", name.len()))], shard);
        }
        Ok(all)
    }
}

fn with_log(log: &Log) -> Builder {
    Registry::builder().value(log.clone())
}

fn names(all: &[Arc<Shard>]) -> Vec<&str> {
    all.iter().map(|it| it.0).collect()
}

#[tokio::test]
async fn a_factory_runs_once_and_selectors_and_lists_see_each_instance() -> Result<(), Error> {
    let log = Log::new();
    let registry = with_log(&log)
        .register(Component::value(Shard("fixed")).name("fixed"))
        .register(
            Component::singleton(Shards(&["a", "b", "cc"]))
                .name("shards")
                .tag("made"),
        )
        .register(
            Component::mapped(|one: Arc<Shard>, lazy: Supplier<Shard>| (one, lazy))
                .arg(0, "b")
                .arg(1, "long"),
        )
        .tag_is_a("len2", "long")
        .build()?;
    registry.select("fixed").get::<Shard>().await?;
    assert!(log.all().is_empty());
    let (one, lazy) = &*registry.get::<(Arc<Shard>, Supplier<Shard>)>().await?;
    assert_eq!((one.0, lazy.get().await?.0), ("b", "cc"));
    assert_eq!(names(&registry.all().await?), ["fixed", "a", "b", "cc"]);
    assert_eq!(
        names(&registry.select(["made", "len1"]).all().await?),
        ["a", "b"]
    );
    assert_eq!(
        registry.get::<Shard>().await.unwrap_err().kind(),
        ErrorKind::Ambiguous
    );
    assert!(registry.select("z").first::<Shard>().await?.is_none());
    assert!(
        registry
            .select("ccc")
            .get::<Shard>()
            .await
            .unwrap_err()
            .to_string()
            .contains(r#"did you mean "cc""#)
    );
    assert_eq!(
        registry.explain("shards")?.component.instances,
        ["a", "b", "cc"]
    );
    assert!(registry.export(Format::Dot).contains(r"yields a\nyields b"));
    registry.shutdown().await?;
    assert_eq!((log.of("run").len(), log.of("down").len()), (1, 3));
    Ok(())
}

#[tokio::test]
async fn a_factory_may_yield_nothing_but_not_one_name_twice() -> Result<(), Error> {
    let log = Log::new();
    let empty = with_log(&log)
        .register(Component::singleton(Shards(&[])))
        .build()?;
    assert!(empty.all::<Shard>().await?.is_empty());
    assert_eq!(
        empty.get::<Shard>().await.unwrap_err().kind(),
        ErrorKind::Missing
    );

    let twice = with_log(&log)
        .register(Component::singleton(Shards(&["a", "a"])))
        .build()?;
    assert_eq!(
        twice.all::<Shard>().await.unwrap_err().kind(),
        ErrorKind::Duplicate
    );
    assert_eq!(log.of("down"), ["a", "a"]);

    let two = with_log(&log)
        .register(Component::singleton(Shards(&["a"])))
        .register(Component::singleton(Shards(&["a"])))
        .build()?;
    assert_eq!(
        two.construct::<BTreeMap<String, Arc<Shard>>>()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Duplicate
    );

    let counted = with_log(&log)
        .register(Component::singleton(Shards(&[])))
        .register(Component::mapped(|_: Vec<Supplier<Shard>>| ()));
    assert!(
        counted
            .build()
            .unwrap_err()
            .to_string()
            .contains("take a `ListSupplier`")
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn an_unowned_factory_is_kept_while_any_of_its_instances_is() -> Result<(), Error> {
    let log = Log::new();
    let registry = with_log(&log)
        .register(Component::service(Shards(&["a", "b"])))
        .build()?;
    let held = registry.select("b").get::<Shard>().await?;
    sleep(5000).await;
    assert!(log.of("down").is_empty());
    drop(held);
    sleep(1001).await;
    assert_eq!(log.of("down").len(), 2);
    Ok(())
}

struct Loggers(AtomicU32);

#[async_trait]
impl PointFactory for Loggers {
    type Value = String;

    async fn create(
        &self,
        point: InjectionPoint,
        _: Arguments,
    ) -> Result<Option<Instance<String>>, BoxError> {
        let text = format!(
            "{:?} {:?} {:?} #{}",
            point.component(),
            point.parameter(),
            point.tags(),
            self.0.fetch_add(1, SeqCst)
        );
        Ok((point.tags() != ["quiet"]).then(|| Instance::new(text)))
    }
}

#[tokio::test]
async fn a_point_factory_is_kept_for_each_point_and_fresh_for_each_lookup() -> Result<(), Error> {
    type Got = (Arc<String>, Arc<String>, Option<Arc<String>>, Arc<String>);
    let user = Component::mapped(
        |a: Arc<String>, b: Arc<String>, c: Option<Arc<String>>, d: Arc<String>| (a, b, c, d),
    );
    let registry = Registry::builder()
        .register(Component::per_injection_point(Loggers(AtomicU32::new(0))).name("loggers"))
        .register(Component::value(String::from("fixed")).tag("special"))
        .register(
            user.name("user")
                .arg(0, "x")
                .arg(1, "y")
                .arg(2, "quiet")
                .arg(3, "special"),
        )
        .build()?;
    for _ in 0..2 {
        let (a, b, c, d) = &*registry.get::<Got>().await?;
        assert_eq!(
            [&**a, &**b, &**d],
            [
                r#"Some("user") Some(0) ["x"] #0"#,
                r#"Some("user") Some(1) ["y"] #1"#,
                "fixed"
            ]
        );
        assert!(c.is_none());
    }
    assert_eq!(
        *registry.select("z").get::<String>().await?,
        r#"None None ["z"] #3"#
    );
    assert_eq!(
        *registry.select("z").supply::<String>()?.get().await?,
        r#"None None ["z"] #4"#
    );
    assert_eq!(
        registry
            .select("quiet")
            .get::<String>()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Missing
    );
    assert_eq!(
        registry.explain("user")?.needs[0].component.name,
        "loggers[user.0]"
    );
    Ok(())
}

struct Pool(String);

async fn pool(shard: Named<Shard>, log: Arc<Log>) -> Instance<Pool> {
    sleep(10).await;
    Instance::new(Pool(format!("{}={}", shard.metadata.name(), shard.0)))
        .on_dispose(|it| async move { log.push(format!("down pool {}", it.0)) })
}

fn driven(builder: Builder) -> Builder {
    let repo = Component::singleton(|pool: Arc<Pool>, shard: Arc<Shard>| async move {
        Instance::new(format!("{}/{}", pool.0, shard.0))
    });
    builder
        .register(repo.name("repo").driven_by::<Pool>())
        .register(Component::singleton(pool).name("pool").driven_by::<Shard>())
}

async fn repos(registry: &Registry) -> Result<Vec<String>, Error> {
    Ok(registry
        .construct::<BTreeMap<String, Arc<String>>>()
        .await?
        .iter()
        .map(|(name, repo)| format!("{name}: {repo}"))
        .collect())
}

#[tokio::test(start_paused = true)]
async fn driven_components_chain_over_plain_drivers_and_are_validated_at_build() -> Result<(), Error>
{
    let log = Log::new();
    let base = || {
        driven(with_log(&log))
            .register(Component::value(Shard("e")).name("east"))
            .value(Shard("u"))
    };
    let registry = base().build()?;
    assert_eq!(
        *registry.select(["repo", "east"]).get::<String>().await?,
        "east=e/e"
    );
    assert_eq!(
        registry.explain("pool[@default]")?.component.status,
        Status::Idle
    );
    assert_eq!(
        registry.select("@default").get::<Pool>().await?.0,
        "@default=u"
    );

    let typo = base()
        .register(Component::mapped(|_: Arc<Pool>| ()).arg(0, "eest"))
        .build()
        .unwrap_err();
    assert!(
        typo.to_string().contains(r#"did you mean "east""#),
        "{typo}"
    );
    assert_eq!(
        base().value(Shard("v")).build().unwrap_err().kind(),
        ErrorKind::Duplicate
    );
    let undriven = driven(with_log(&log))
        .register(Component::mapped(|_: Arc<Pool>| ()).arg(0, "east"))
        .build()
        .unwrap_err();
    assert!(
        undriven
            .to_string()
            .contains("`pool` would match, but was left out: it is driven by"),
        "{undriven}"
    );
    assert!(repos(&driven(with_log(&log)).build()?).await?.is_empty());
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn driven_components_chain_over_a_factory_concurrently_and_stop_before_it()
-> Result<(), Error> {
    let log = Log::new();
    let registry = driven(with_log(&log))
        .register(Component::singleton(Shards(&["a", "b"])))
        .build()?;
    assert_eq!(repos(&registry).await?, ["a: a=a/a", "b: b=b/b"]);
    assert_eq!(
        (
            registry.select("b").get::<Pool>().await?.0.as_str(),
            log.now()
        ),
        ("b=b", 10)
    );
    registry.shutdown().await?;
    assert_eq!(
        log.of("down")
            .iter()
            .map(|it| it.starts_with("pool"))
            .collect::<Vec<_>>(),
        [true, true, false, false]
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn driven_components_work_over_plain_drivers_and_a_factory_together() -> Result<(), Error> {
    let log = Log::new();
    let builder = driven(with_log(&log)).register(Component::singleton(Shards(&["a"])));
    let builder = builder
        .register(Component::value(Shard("e")).name("east"))
        .register(Component::value(Shard("w")).name("west"));
    assert_eq!(
        repos(&builder.value(Shard("u")).build()?).await?,
        [
            "@default: @default=u/u",
            "a: a=a/a",
            "east: east=e/e",
            "west: west=w/w"
        ]
    );
    Ok(())
}

#[test]
fn components_that_drive_each_other_are_a_cycle() {
    let builder = Registry::builder().register(Component::mapped(|| 1_u8).driven_by::<u16>());
    assert_eq!(
        builder
            .register(Component::mapped(|| 1_u16).driven_by::<u8>())
            .build()
            .unwrap_err()
            .kind(),
        ErrorKind::Cycle
    );
}

#[tokio::test]
async fn a_point_factory_may_yield_several_for_a_list() -> Result<(), Error> {
    let hosts = Component::per_injection_point(async |point: InjectionPoint| {
        let mut hosts = Instances::new();
        for at in 0..if point.is_list() { 2 } else { 1 } {
            hosts.push(
                format!("host{at}"),
                (!point.is_list()).then(|| point.tags()[0].clone()),
                Instance::new(format!("{}{at}", point.tags()[0])),
            );
        }
        hosts
    });
    let client = Component::singleton(async |all: Vec<Arc<String>>, one: Arc<String>| {
        Instance::new(
            all.iter()
                .chain([&one])
                .map(ToString::to_string)
                .collect::<Vec<_>>(),
        )
    });
    let registry = Registry::builder()
        .register(hosts)
        .register(client.arg(0, "eu").arg(1, "us"))
        .build()?;
    assert_eq!(*registry.get::<Vec<String>>().await?, ["eu0", "eu1", "us0"]);
    assert_eq!(registry.select("asia").all::<String>().await?.len(), 2);
    assert!(
        registry
            .select("asia")
            .supply::<String>()?
            .metadata()
            .is_none()
    );
    registry.shutdown().await
}
