//! Probes, listings and metrics, as a handler serves them.

use init_async::{Format, Restart};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::*;

/// Fails until the gate has a permit.
fn cache() -> Component<u8> {
    Component::singleton(async |stage: Arc<Stage>| {
        stage.gate.try_acquire().map(|_| Instance::new(0_u8))
    })
    .name("cache")
}

/// Its task fails at once, and then pauses for an hour.
fn feed() -> Component<u16> {
    let hourly = Restart::at_most(1).backoff(Duration::from_secs(3600), Duration::MAX);
    let fails = async |_, _| Err("the broker is gone");
    Component::eager(
        move || async move { Instance::new(0_u16).with_restarting_task(hourly, fails) },
    )
    .name("feed")
}

#[tokio::test]
async fn readyz_shows_troubles_and_fails_only_for_critical_ones() -> Result<(), Error> {
    let both = "running\ncache: failed to activate\nfeed: a task is waiting to restart\n";
    for (cache, feed, status, mended) in [
        (cache(), feed(), 200, 200),
        (cache().critical(), feed(), 503, 200),
        (cache(), feed().critical(), 503, 503),
    ] {
        let site = Site::with(Duration::ZERO, |builder| {
            builder.register(cache).register(feed)
        })
        .await;
        site.registry.start().await?;
        assert_eq!(site.get("/missing").await.0, 500);
        assert_eq!(site.get("/readyz").await, (status, both.into()));
        site.stage.gate.add_permits(1);
        assert_eq!(
            site.get("/readyz").await.0,
            mended,
            "a probe tries a critical singleton again"
        );
        site.get("/missing").await;
        assert_eq!(
            site.get("/readyz").await.1,
            "running\nfeed: a task is waiting to restart\n"
        );
        site.registry.shutdown().await?;
        assert!(site.registry.health().await.troubles.is_empty());
    }
    Ok(())
}

#[tokio::test]
async fn fifty_probes_at_once_share_one_run_of_a_check() -> Result<(), Error> {
    let db = Component::eager(async |stage: Arc<Stage>| {
        Instance::from_arc(stage).with_health_check(async |stage| stage.pause().await)
    });
    let db = db
        .name("db")
        .map_descriptor(|it| it.without_type(init_async::TypeKey::of::<Stage>()));
    let routes = |lookup: &Lookup| {
        let arrives =
            axum::middleware::map_request(async |stage: Inject<Stage>, request: Request| {
                stage.events.send("arrived".into()).unwrap();
                request
            });
        probes(lookup.clone()).layer(arrives)
    };
    let mut site = Site::serving(routes, |builder| builder.register(db).health_timeout(None)).await;
    site.registry.start().await?;
    for _ in 0..2 {
        let (mut probes, mut runs) = (Vec::new(), 0);
        for _ in 0..50 {
            probes.push(site.begin("/readyz").await);
        }
        for _ in 0..51 {
            runs += usize::from(site.event().await == "paused");
        }
        // The one that began the run hangs up.
        probes.remove(0);
        site.stage.gate.add_permits(1);
        for probe in probes {
            assert_eq!(response(probe).await, (200, "running\ndb: ok\n".into()));
        }
        assert_eq!((runs, site.events.len()), (1, 0));
    }
    site.registry.shutdown().await
}

#[tokio::test]
async fn a_handler_sees_through_its_lookup_all_that_the_registry_shows() -> Result<(), Error> {
    macro_rules! all {
        ($it:expr) => {
            format!(
                "{}{}{}{}",
                $it.components(),
                $it.explain("cache").unwrap(),
                $it.export(Format::Dot),
                $it.start_report().unwrap()
            )
        };
    }
    let routes = |_: &Lookup| {
        let shows = async |scope: RequestScope| {
            scope.construct::<Lookup>().await.map(|lookup| all!(lookup))
        };
        Router::new().route("/", get(shows))
    };
    let site = Site::serving(routes, |builder| builder.register(cache())).await;
    site.registry.start().await?;
    assert_eq!(site.get("/").await, (200, all!(site.registry)));
    site.registry.shutdown().await?;
    assert!(Lookup::from(&site.registry).shutdown_report().is_some());
    Ok(())
}

#[tokio::test]
async fn metrics_are_scraped_as_prometheus_text() -> Result<(), Error> {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (_installed, handle) = (
        metrics::set_default_local_recorder(&recorder),
        recorder.handle(),
    );
    let server = move |lookup: Lookup| {
        let handle = handle.clone();
        Server::builder(
            lookup.clone(),
            routes(lookup).route("/metrics", get(async move || handle.render())),
        )
    };
    let odd = Component::value(0_u32).name("say \"hi\"\n");
    let site = Site::set_up(server, |builder| {
        builder
            .register(cache())
            .register(feed())
            .register(odd)
            .metrics()
    })
    .await;
    site.registry.start().await?;
    for path in [
        "/status/200",
        "/status/200",
        "/status/200?fail",
        "/status/404",
        "/missing",
    ] {
        site.get(path).await;
    }
    let (text, tx) = (
        site.get("/metrics").await.1,
        r#"{component="features::http::tx"}"#,
    );
    let expected = [
        r#"init_state{state="running"} 1"#,
        r#"init_state{state="starting"} 0"#,
        r#"init_component_active{component="feed"} 1"#,
        r#"init_component_active{component="cache"} 0"#,
        r#"init_component_active{component="say \"hi\"\n"} 0"#,
        r#"init_activation_failures_total{component="cache"} 1"#,
        r#"init_task_restarts_total{component="feed"} 1"#,
        r#"init_scopes_total{outcome="succeeded"} 2"#,
        r#"init_scopes_total{outcome="failed"} 3"#,
        "init_scopes_open 1",
        &format!("init_activation_seconds_count{tx} 4"),
        &format!("init_disposal_seconds_count{tx} 4"),
        &format!("init_disposal_failures_total{tx} 1"),
    ];
    expected
        .iter()
        .for_each(|line| assert!(text.lines().any(|it| it == *line), "no {line} in {text}"));
    site.registry.shutdown().await?;
    let text = recorder.handle().render();
    for line in [
        r#"init_state{state="stopped"} 1"#,
        r#"init_component_active{component="feed"} 0"#,
        "init_scopes_open 0",
    ] {
        assert!(text.lines().any(|it| it == line), "no {line} in {text}");
    }
    Ok(())
}
