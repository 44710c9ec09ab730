//! Handlers whose injections are validated, and components that each request makes unasked.

use axum::{Json, extract::State};
use init_async::{Problem, Selector, axum::handler, checked};

use super::*;

mod routes {
    use super::*;

    type Port = Inject<u16>;

    #[handler]
    pub(super) async fn show(
        State(base): State<u8>,
        port: Port,
        name: Option<Inject<String>>,
        _: Inject<Tx>,
    ) -> String {
        format!("{base} {} {}", *port, name.is_some())
    }

    #[handler(state = u8)]
    pub(super) async fn echo(
        _: RequestScope,
        #[cfg(any())] _: Inject<i128>,
        Json(n): Json<u8>,
    ) -> impl IntoResponse {
        Json(n)
    }
}

#[tokio::test]
async fn what_a_handler_injects_is_validated_and_never_made_for_it() -> Result<(), Error> {
    let error = components()
        .0
        .discover("features::http::handlers")
        .build()
        .unwrap_err();
    assert_eq!(
        error
            .problems()
            .iter()
            .map(Problem::missing)
            .collect::<Vec<_>>(),
        [Some(&Selector::of::<u16>())]
    );
    assert!(
        error.to_string().contains("routes::show") && error.to_string().contains("`port`"),
        "{error}"
    );

    let routes = |_: &Lookup| {
        Router::new()
            .route("/", get(routes::show).post(routes::echo))
            .with_state(1_u8)
    };
    let handlers = checked![routes::show, routes::echo, extern u16, extern Tx];
    let mut site = Site::serving(routes, |builder| builder.value(80_u16).module(handlers)).await;
    assert_eq!(site.get("/").await, (200, "1 80 false".into()));
    site.registry.shutdown().await?;
    assert_eq!(
        std::iter::from_fn(|| site.events.try_recv().ok()).collect::<Vec<_>>(),
        ["Succeeded"]
    );
    Ok(())
}

#[tokio::test]
async fn an_on_open_component_sees_a_request_that_injects_nothing() -> Result<(), Error> {
    let audit = Component::request(async |stage: Arc<Stage>, parts: Arc<Parts>| {
        Instance::new(()).on_outcome(|_, outcome| async move {
            stage.events.send(format!("{} {outcome:?}", parts.uri))
        })
    });
    let routes = |_: &Lookup| Router::new().route("/", get("hello"));
    let mut site = Site::serving(routes, |builder| builder.register(audit.on_open())).await;
    for (path, status, record) in [
        ("/?a", 200, "/?a Succeeded"),
        ("/none", 404, "/none Failed"),
    ] {
        assert_eq!(
            (site.get(path).await.0, site.events.try_recv().ok()),
            (status, Some(record.into()))
        );
    }
    site.registry.shutdown().await
}
