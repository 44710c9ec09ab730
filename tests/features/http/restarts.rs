//! The server across restarts.

use init_async::CancellationToken;
use metrics_exporter_prometheus::PrometheusBuilder;

use super::*;

/// Its server holds a version, which counts the runs of its provider.
async fn site(module: impl FnOnce(Builder) -> Builder) -> Site {
    let (runs, (builder, events)) = (AtomicUsize::new(1), components());
    let version =
        Component::singleton(move || std::future::ready(Instance::new(runs.fetch_add(1, SeqCst))));
    let server = async |held: Arc<usize>, lookup: Lookup| {
        let versions = get(async move |Inject(asked): Inject<usize>| format!("{held} {asked}"));
        let restart = get(async |scope: RequestScope| {
            scope
                .select("version")
                .restart(init_async::Selector::new())
                .await
                .map(drop)
        });
        let routes = routes(lookup.clone())
            .route("/version", versions)
            .route("/restart", restart);
        Server::builder(lookup, routes).bind("127.0.0.1:0").await
    };
    let builder = builder
        .register(version.name("version"))
        .register(Component::eager(server))
        .module(module);
    let registry = builder.build().unwrap();
    registry.start().await.unwrap();
    let (address, stage) = (
        registry.get::<Server>().await.unwrap().local_addr(),
        registry.get().await.unwrap(),
    );
    Site {
        address,
        stage,
        registry,
        events,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn g26_the_server_hands_its_listener_on_and_no_connection_is_refused() -> Result<(), Error> {
    let (site, done) = (site(|builder| builder).await, CancellationToken::new());
    let client = async || {
        while !done.is_cancelled() {
            assert_eq!(site.get("/version").await.0, 200);
        }
    };
    let restarts = async {
        for version in 2..12 {
            site.registry.restart("version").await?.finished().await?;
            assert_eq!(
                site.get("/version").await,
                (200, format!("{version} {version}"))
            );
        }
        done.cancel();
        Ok::<_, Error>(())
    };
    tokio::try_join!(
        restarts,
        futures_util::FutureExt::map(async { tokio::join!(client(), client(), client()) }, Ok)
    )?;
    site.registry.shutdown().await?;
    assert!(TcpStream::connect(site.address).await.is_err());
    Ok(())
}

#[tokio::test]
async fn g24_a_response_in_flight_ends_well_while_the_next_server_answers() -> Result<(), Error> {
    let mut site = site(|builder| builder).await;
    let stream = site.begin("/stream").await;
    assert_eq!(site.event().await, "paused");
    assert_eq!(site.get("/restart").await.0, 200);
    while site.get("/version").await != (200, "2 2".into()) {}
    site.stage.gate.add_permits(1);
    assert_eq!(
        (response(stream).await, &*site.event().await),
        ((200, WHOLE.into()), "Succeeded")
    );
    site.registry.shutdown().await
}

#[tokio::test]
async fn metrics_count_changes_and_their_failures() -> Result<(), Error> {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let site = site(Builder::metrics).await;
    site.registry.restart("version").await?;
    site.registry.restart("nothing").await.unwrap_err();
    let text = recorder.handle().render();
    let expected = [
        "init_generation 2",
        r#"init_changes_total{kind="restart"} 2"#,
        r#"init_change_failures_total{kind="restart"} 1"#,
    ];
    expected
        .iter()
        .for_each(|line| assert!(text.lines().any(|it| it == *line), "no {line} in {text}"));
    site.registry.shutdown().await
}
