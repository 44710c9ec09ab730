//! Tenants, under changes and evictions.

use std::sync::Mutex;

use super::*;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Tenant(usize);

#[derive(Debug)]
struct Pool {
    tenant: usize,
    password: usize,
}

/// The tenants below this number are down.
type Outage = Arc<Mutex<usize>>;

/// It takes `closing` ms to close.
fn pool(log: &Log, outage: &Outage, closing: u64) -> Component<Pool> {
    let (log, outage) = (log.clone(), outage.clone());
    let open = move |tenant: Arc<Tenant>, password: Arc<Unit>| {
        let (log, outage) = (log.clone(), outage.clone());
        async move {
            let tenant = tenant.0;
            let reach = move || {
                if tenant < *outage.lock().unwrap() {
                    Err("no route")
                } else {
                    Ok(())
                }
            };
            reach()?;
            log.push(format!("open {tenant}"));
            let running = log.clone();
            let pool = Instance::new(Pool {
                tenant,
                password: password.run,
            })
            .with_health_check(move |_| std::future::ready(reach()))
            .with_task(async move |_, stop| {
                running.push(format!("running {tenant}"));
                stop.cancelled().await;
            })
            .on_dispose(move |_| sleep(closing).map(move |()| log.push(format!("close {tenant}"))));
            Ok::<_, &str>(pool)
        }
    };
    Component::singleton(open)
        .name("pool")
        .arg(1, "password")
        .per::<Tenant>()
}

fn tenants(log: &Log, pool: Component<Pool>) -> Builder {
    builder([log.part("password").singleton()])
        .register(Component::given::<Tenant>())
        .register(pool)
}

fn open(registry: &Registry, tenant: usize) -> RequestScope {
    registry
        .open_request()
        .unwrap()
        .with(Tenant(tenant))
        .unwrap()
}

async fn visit<T: Send + Sync + 'static>(
    registry: &Registry,
    tenant: usize,
) -> Result<Arc<T>, Error> {
    let scope = open(registry, tenant);
    let found = scope.get().await;
    scope.close().await.and(found)
}

#[tokio::test(start_paused = true)]
async fn g36_one_tenant_that_is_down_holds_back_no_other_and_most_fail_the_change()
-> Result<(), Error> {
    let (log, outage) = (Log::new(), Outage::default());
    let registry = start(tenants(&log, pool(&log, &outage, 0))).await;
    for tenant in 0..500 {
        visit::<Pool>(&registry, tenant).await?;
    }
    *outage.lock().unwrap() = 251;
    assert_eq!(
        registry.restart("password").await.unwrap_err().kind(),
        ErrorKind::Provider
    );
    *outage.lock().unwrap() = 1;
    let health = registry.health().await;
    assert_eq!(
        (
            health.is_ready(),
            health.troubles.len(),
            health.troubles[0].kind
        ),
        (true, 1, TroubleKind::Check)
    );

    registry.restart("password").await?.finished().await?;
    assert_eq!(visit::<Pool>(&registry, 499).await?.password, 3);
    let health = registry.health().await;
    assert_eq!(
        (health.is_ready(), &*health.to_string()),
        (true, "running\npool: ok\npool: failing for 1 key(s)\n")
    );
    *outage.lock().unwrap() = 0;
    assert_eq!(visit::<Pool>(&registry, 0).await?.password, 3);
    assert!(registry.health().await.troubles.is_empty());
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g36_one_key_of_a_critical_component_counts_for_the_whole() -> Result<(), Error> {
    let (log, outage) = (Log::new(), Outage::default());
    let registry = start(tenants(&log, pool(&log, &outage, 0).critical())).await;
    for tenant in 0..3 {
        visit::<Pool>(&registry, tenant).await?;
    }
    *outage.lock().unwrap() = 1;
    registry.restart("password").await.unwrap_err();
    registry.evict(&Tenant(0)).await?;
    visit::<Pool>(&registry, 0).await.unwrap_err();
    assert!(!registry.health().await.is_ready());
    *outage.lock().unwrap() = 0;
    assert!(registry.health().await.is_ready());
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g36_the_failure_of_a_keys_task_evicts_that_key_unless_the_component_is_critical()
-> Result<(), Error> {
    let feed = || {
        let breaks = async |_: Arc<Tenant>| {
            Instance::new(()).with_task(|_, _| sleep(10).map(|()| Err("feed lost")))
        };
        Component::singleton(breaks).name("feed").per::<Tenant>()
    };
    let registry = start(
        Registry::builder()
            .register(Component::given::<Tenant>())
            .register(feed()),
    )
    .await;
    let first = visit::<()>(&registry, 1).await?;
    sleep(20).await;
    let health = registry.health().await;
    assert_eq!(
        (
            health.is_ready(),
            health.troubles[0].kind,
            health.troubles[0].keys
        ),
        (true, TroubleKind::Task, 1)
    );
    assert!(!Arc::ptr_eq(&first, &visit(&registry, 1).await?));
    assert!(registry.health().await.troubles.is_empty());
    drop(registry.shutdown().await);

    let registry = start(
        Registry::builder()
            .register(Component::given::<Tenant>())
            .register(feed().critical()),
    )
    .await;
    visit::<()>(&registry, 1).await?;
    assert_eq!(
        registry.stopped().await.unwrap_err().kind(),
        ErrorKind::Task
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g25_the_task_of_a_key_begins_again_though_a_stream_uses_its_evicted_instance()
-> Result<(), Error> {
    let log = Log::new();
    let registry = start(tenants(&log, pool(&log, &Outage::default(), 0))).await;
    let stream = open(&registry, 1);
    stream.get::<Pool>().await?;
    sleep(1).await;
    registry.evict(&Tenant(1)).await?;
    visit::<Pool>(&registry, 1).await?;
    sleep(MINUTE).await;
    assert_eq!(
        (log.times("running 1"), log.of("close").len()),
        (vec![0, 10_001], 0)
    );
    assert!(stream.replaced().is_cancelled());
    stream.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_one_tenants_stream_keeps_no_old_instance_of_another() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(tenants(&log, pool(&log, &Outage::default(), 0))).await;
    visit::<Pool>(&registry, 1).await?;
    let stream = open(&registry, 2);
    stream.get::<Pool>().await?;
    sleep(1).await;
    let report = registry.restart("password").await?;
    sleep(1).await;
    assert_eq!(
        (log.of("close"), log.times("running 1")),
        (vec!["1".into()], vec![0, 1])
    );
    let kept = stream.get::<Pool>().await?;
    assert_eq!((kept.tenant, kept.password), (2, 1));
    stream.close().await?;
    report.finished().await?;
    assert_eq!(log.all().last().unwrap(), "drop password");
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g33_past_twice_the_cap_a_new_key_waits_for_an_evicted_one() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(
        tenants(&log, pool(&log, &Outage::default(), 5 * SECOND))
            .retain::<Tenant>(Retention::at_most(10)),
    )
    .await;
    let arrive = async |tenant| {
        sleep(tenant as u64).await;
        let scope = open(&registry, tenant);
        scope.get::<Pool>().await?;
        sleep(u64::from(tenant > 30) * 20).await;
        scope.close().await
    };
    futures_util::future::try_join_all((0..300).map(arrive)).await?;
    let mut now_open = 0;
    let counts = log.all().into_iter().map(|event| {
        now_open += i32::from(event.starts_with("open")) - i32::from(event.starts_with("close"));
        now_open
    });
    assert_eq!(counts.max(), Some(20));
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g33_keys_that_wait_for_room_get_in_when_all_others_stay_in_use() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(
        tenants(&log, pool(&log, &Outage::default(), SECOND))
            .retain::<Tenant>(Retention::at_most(1)),
    )
    .await;
    for tenant in 0..2 {
        visit::<Pool>(&registry, tenant).await?;
    }
    let streams: Vec<_> = (2..9).map(|tenant| open(&registry, tenant)).collect();
    futures_util::future::try_join_all(streams.iter().map(RequestScope::get::<Pool>)).await?;
    assert!(
        (2 * SECOND..=3 * SECOND).contains(&log.now()),
        "{}",
        log.now()
    );
    drop(streams);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g30_a_scope_that_has_used_its_key_is_refused_another() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(tenants(&log, pool(&log, &Outage::default(), 0))).await;
    let scope = registry.open_request()?;
    scope.get::<Pool>().await.unwrap_err();
    scope.renew(Tenant(1))?;
    scope.renew(Tenant(2))?;
    assert_eq!(scope.get::<Pool>().await?.tenant, 2);
    scope.renew(Tenant(2))?;
    assert_eq!(
        scope.renew(Tenant(3)).unwrap_err().kind(),
        ErrorKind::Duplicate
    );
    assert_eq!(*scope.get::<Tenant>().await?, Tenant(2));
    scope.close().await?;
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g33_a_keyed_component_with_live_keys_is_replaced_only_by_a_restart() -> Result<(), Error> {
    let log = Log::new();
    let registry = start(tenants(&log, pool(&log, &Outage::default(), 0))).await;
    let stub = || {
        Component::singleton(async || {
            Instance::new(Pool {
                tenant: 0,
                password: 0,
            })
        })
        .per::<Tenant>()
    };
    visit::<Pool>(&registry, 1).await?;
    assert_eq!(
        registry.replace("pool", stub()).unwrap_err().kind(),
        ErrorKind::AlreadyActive
    );
    registry.evict(&Tenant(1)).await?;
    registry.replace("pool", stub())?;
    assert_eq!(visit::<Pool>(&registry, 1).await?.tenant, 0);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g16_a_service_that_a_keyed_instance_looks_up_goes_when_it_is_dropped_or_with_the_key()
-> Result<(), Error> {
    let log = Log::new();
    let handle = async |connections: Supplier<Unit>| Instance::new(connections);
    let handle = Component::singleton(handle)
        .arg(0, "connection")
        .per::<Tenant>();
    let registry = start(
        builder([log.part("connection").service()])
            .register(Component::given::<Tenant>())
            .register(handle),
    )
    .await;
    let connections = visit::<Supplier<Unit>>(&registry, 1).await?;
    let _kept = connections.get().await?;
    for _ in 0..1000 {
        connections.get().await?;
    }
    assert!(log.of("down").len() > 900);
    sleep(2 * SECOND).await;
    assert_eq!(log.of("down").len(), 1000);
    registry.evict(&Tenant(1)).await?;
    assert_eq!(log.of("down").len(), 1001);
    registry.shutdown().await
}
