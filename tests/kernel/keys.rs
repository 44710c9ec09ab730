//! One instance for each key.

use std::sync::Arc;

use futures_util::future::join_all;
use init_async::*;

use crate::support::*;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Tenant(&'static str);

#[derive(Debug)]
struct Pool(&'static str, usize);

/// Takes 10 ms to open and 10 to close, refuses `nobody`, and is unhealthy for `sick`.
fn pool(log: &Log) -> Component<Pool> {
    let log = log.clone();
    let open = move |tenant: Arc<Tenant>, base: Arc<Unit>| {
        let (log, name) = (log.clone(), tenant.0);
        async move {
            sleep(10).await;
            if name == "nobody" {
                return Err(Error::refused("no such tenant"));
            }
            log.push(format!("open {name}"));
            let pool = Instance::new(Pool(name, base.run)).on_dispose(async move |_| {
                sleep(10).await;
                log.push(format!("close {name}"));
            });
            Ok(pool.with_health_check(async |pool| {
                if pool.0 == "sick" {
                    Err("unwell")
                } else {
                    Ok(())
                }
            }))
        }
    };
    Component::singleton(open)
        .name("pool")
        .arg(1, "base")
        .per::<Tenant>()
}

fn tenants(log: &Log) -> Builder {
    builder([log.part("base").singleton()])
        .register(Component::given::<Tenant>())
        .register(pool(log))
}

fn open(registry: &Registry, name: &'static str) -> RequestScope {
    registry.open_request().unwrap().with(Tenant(name)).unwrap()
}

async fn visit(registry: &Registry, name: &'static str) -> Result<Arc<Pool>, Error> {
    let scope = open(registry, name);
    let pool = scope.get().await;
    scope.close().await.and(pool)
}

fn keys(registry: &Registry) -> usize {
    registry
        .components()
        .components
        .iter()
        .find(|it| it.name == "pool")
        .unwrap()
        .keys
}

#[tokio::test(start_paused = true)]
async fn g30_the_key_is_given_or_provided_and_the_instance_is_asked_for_as_usual()
-> Result<(), Error> {
    let log = Log::new();
    let from_header = async |header: Arc<&'static str>| {
        sleep(1).await;
        Instance::new(Tenant(*header))
    };
    let registry = builder([log.part("base").singleton()])
        .register(Component::given::<&'static str>())
        .register(Component::request(from_header))
        .register(pool(&log))
        .register(Component::request(async |pool: Arc<Pool>| {
            Instance::new(format!("tx of {}", pool.0))
        }))
        .build()?;
    for name in ["north", "south", "north"] {
        let scope = registry.open_request()?.with(name)?;
        assert_eq!(*scope.get::<String>().await?, format!("tx of {name}"));
        scope.close().await?;
    }
    assert_eq!(log.of("open"), ["north", "south"]);
    assert_eq!(
        registry.get::<Pool>().await.unwrap_err().kind(),
        ErrorKind::NoScope
    );
    registry.shutdown().await
}

#[test]
fn g31_a_keyed_component_holds_no_request_and_no_singleton_holds_it() {
    let log = Log::new();
    let problem = |component: Component<()>| {
        let error = tenants(&log)
            .register(Component::given::<u8>())
            .register(component)
            .build()
            .unwrap_err();
        assert!(format!("{error:?}").contains("help: "), "{error:?}");
        error.kind()
    };
    let nothing = async || Instance::new(());
    assert_eq!(
        problem(Component::singleton(async |_: Arc<Pool>| Instance::new(()))),
        ErrorKind::Captive
    );
    assert_eq!(
        problem(Component::singleton(async |_: Arc<u8>| Instance::new(())).per::<Tenant>()),
        ErrorKind::Captive
    );
    assert_eq!(
        problem(Component::singleton(async |_: Arc<Pool>| Instance::new(())).per::<u8>()),
        ErrorKind::Captive
    );
    assert_eq!(
        problem(Component::singleton(nothing).per::<u64>()),
        ErrorKind::Missing
    );
    for misused in [
        Component::eager(nothing).per::<Tenant>(),
        Component::request(nothing).per::<Tenant>(),
        Component::value(()).per::<Tenant>(),
        Component::service(nothing).exclusive(),
        Component::value(()).retry(Restart::at_most(1)),
    ] {
        assert_eq!(problem(misused), ErrorKind::Invalid);
    }
    assert_eq!(
        tenants(&log)
            .retain::<u8>(Retention::at_most(1))
            .build()
            .unwrap_err()
            .kind(),
        ErrorKind::Unmatched
    );
}

#[tokio::test(start_paused = true)]
async fn g31_a_session_reaches_its_tenant() -> Result<(), Error> {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Session(u8);

    let log = Log::new();
    let looked_up = log.clone();
    let tenant = move |session: Arc<Session>| {
        looked_up.push(format!("session {}", session.0));
        async move {
            sleep(1).await;
            Instance::new(Tenant(if session.0 < 10 { "north" } else { "south" }))
        }
    };
    let registry = builder([log.part("base").singleton()])
        .register(Component::given::<Session>())
        .register(Component::singleton(tenant).per::<Session>())
        .register(pool(&log))
        .build()?;
    for (session, name) in [(1, "north"), (2, "north"), (10, "south"), (1, "north")] {
        let scope = registry.open_request()?.with(Session(session))?;
        assert_eq!(scope.get::<Pool>().await?.0, name);
        scope.close().await?;
    }
    assert_eq!((log.of("session").len(), log.of("open").len()), (3, 2));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g32_each_key_is_built_once_and_none_waits_for_another() -> Result<(), Error> {
    let log = Log::new();
    let registry = tenants(&log).build()?;
    let pools = join_all(
        ["a", "b", "c"]
            .repeat(20)
            .into_iter()
            .map(|name| visit(&registry, name)),
    )
    .await;
    assert!(pools.iter().all(Result::is_ok));
    assert_eq!((log.of("open").len(), log.now()), (3, 10));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g32_a_key_that_is_refused_leaves_nothing_and_pushes_out_no_other() -> Result<(), Error> {
    let log = Log::new();
    let registry = tenants(&log)
        .retain::<Tenant>(Retention::at_most(1))
        .build()?;
    visit(&registry, "north").await?;
    assert_eq!(
        visit(&registry, "nobody").await.unwrap_err().kind(),
        ErrorKind::Refused
    );
    sleep(100).await;
    assert_eq!((keys(&registry), log.of("close").len()), (1, 0));
    assert!(!registry.evict(&Tenant("nobody")).await?);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g33_past_the_cap_the_least_recently_used_goes_unless_it_is_in_use() -> Result<(), Error> {
    let log = Log::new();
    let registry = tenants(&log)
        .retain::<Tenant>(Retention::at_most(2))
        .build()?;
    for name in ["a", "b", "a", "c"] {
        visit(&registry, name).await?;
    }
    sleep(100).await;
    assert_eq!(log.of("close"), ["b"]);

    let scopes = ["a", "c", "d"].map(|name| open(&registry, name));
    join_all(scopes.iter().map(RequestScope::get::<Pool>)).await;
    sleep(100).await;
    assert_eq!((log.of("close").len(), keys(&registry)), (1, 3));
    scopes[1].close().await?;
    sleep(100).await;
    assert_eq!(log.of("close"), ["b", "c"]);
    drop(scopes);
    registry.shutdown().await?;
    assert_eq!(
        (log.of("close").len(), log.all().last().map(String::as_str)),
        (4, Some("drop base"))
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g33_an_idle_key_goes_counted_from_the_end_of_its_last_request() -> Result<(), Error> {
    let log = Log::new();
    let registry = tenants(&log)
        .retain::<Tenant>(Retention::at_most(9).idle(ms(100)))
        .build()?;
    let scope = open(&registry, "a");
    scope.get::<Pool>().await?;
    sleep(490).await;
    scope.close().await?;
    sleep(50).await;
    registry.health().await;
    sleep(1000).await;
    assert_eq!(log.at("close a"), 610);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g33_an_evicted_key_lasts_as_long_as_its_requests() -> Result<(), Error> {
    let log = Log::new();
    let registry = tenants(&log).build()?;
    let scope = open(&registry, "a");
    let first = scope.get::<Pool>().await?;
    assert!(registry.evict(&Tenant("a")).await?);
    assert!(!Arc::ptr_eq(&first, &visit(&registry, "a").await?));
    assert!(Arc::ptr_eq(&first, &scope.get().await?));
    assert!(registry.evict(&Tenant("a")).await?);
    assert_eq!(log.times("close a"), [30]);
    scope.close().await?;
    assert_eq!(
        registry.evict(&7).await.unwrap_err().kind(),
        ErrorKind::Unmatched
    );
    registry.shutdown().await?;
    assert_eq!(log.times("close a"), [30, 40]);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g33_restarts_health_and_listings_cover_keyed_instances_and_name_no_key()
-> Result<(), Error> {
    let (log, (logged, _guard)) = (Log::new(), capture_tracing_at(tracing::Level::TRACE));
    let registry = tenants(&log).build()?;
    registry.start().await?;
    let scope = open(&registry, "north");
    scope.get::<Pool>().await?;
    visit(&registry, "sick").await?;

    let report = registry.restart("base").await?;
    assert_eq!(
        (report.to_string(), log.of("open").len()),
        ("generation 2; restarted `base`, `pool`".into(), 4)
    );
    assert_eq!(
        (
            scope.get::<Pool>().await?.1,
            visit(&registry, "north").await?.1
        ),
        (1, 2)
    );
    scope.close().await?;
    report.finished().await?;
    assert_eq!(
        (log.of("close").len(), log.of("down").len(), keys(&registry)),
        (2, 1, 2)
    );

    let health = registry.health().await;
    assert_eq!(
        health.to_string(),
        "running\npool: ok\npool: failing for 1 key(s)\n"
    );
    let shown = format!(
        "{health:?} {} {:?}",
        registry.components(),
        visit(&registry, "nobody").await
    );
    registry.shutdown().await?;
    for key in ["north", "sick", "nobody"] {
        assert!(
            !shown.contains(key) && !logged().contains(key),
            "{shown}\n{}",
            logged()
        );
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g33_a_task_may_evict_its_own_key() -> Result<(), Error> {
    let log = Log::new();
    let expires = async |tenant: Arc<Tenant>, _: Arc<Pool>, lookup: Lookup| {
        Instance::new(0_u8).with_task(async move |_, _| {
            sleep(100).await;
            lookup.evict(&*tenant).await.map(drop)
        })
    };
    let registry = tenants(&log)
        .register(Component::singleton(expires).per::<Tenant>())
        .build()?;
    open(&registry, "a").get::<u8>().await?;
    sleep(1000).await;
    assert_eq!(log.at("close a"), 120);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g12_a_shutdown_keeps_its_deadline_while_an_evicted_key_is_still_disposing()
-> Result<(), Error> {
    let log = Log::new();
    let hangs = async |_: Arc<Pool>| Instance::new(0_u8).on_dispose(|_| sleep(FOREVER));
    let registry = tenants(&log)
        .register(Component::singleton(hangs).per::<Tenant>())
        .dispose_timeout(None)
        .shutdown_timeout(ms(1000))
        .build()?;
    open(&registry, "a").get::<u8>().await?;
    drop(tokio::time::timeout(ms(10), registry.evict(&Tenant("a"))).await);
    let ended = tokio::time::timeout(ms(3100), registry.shutdown()).await;
    let error = ended.expect("it keeps its deadline").unwrap_err();
    assert!(error.to_string().contains("an evicted key"), "{error}");
    assert_eq!(log.of("down"), ["base"]);
    Ok(())
}
