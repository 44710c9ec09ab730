//! What handlers inject, and what request-scoped providers see of a request.

use std::sync::Arc;

use actix_web::{
    App, Error, HttpResponse,
    body::BoxBody,
    dev::{RequestHead, ServiceRequest, ServiceResponse},
    middleware::{Next, from_fn},
    test,
    web::{ServiceConfig, scope, to},
};
use init_actix::{CurrentScope, Inject, Rejection, ScopeMiddleware, Server, refuse};
use init_async::{BoxError, Component, Instance, Lookup, Problem, Selector, checked};

use crate::site::{Site, Stage, Test, Tx, answer, components, request};

mod routes {
    use actix_web::{get, web::Path};
    use init_actix::{CurrentScope, Inject, handler};

    use crate::site::Tx;

    type Port = Inject<u16>;
    pub(super) type Text = dyn AsRef<str> + Send + Sync;

    #[handler]
    #[get("/show/{id}")]
    pub(super) async fn show(
        id: Path<u8>,
        port: Port,
        name: Option<Inject<String>>,
        _tx: Inject<Tx>,
        #[cfg(any())] _never: Inject<i128>,
    ) -> String {
        format!("{id} {} {}", *port, name.is_some())
    }

    #[handler]
    pub(super) async fn plain(
        _: CurrentScope,
        text: Result<Inject<Text>, actix_web::Error>,
    ) -> String {
        (*text.unwrap()).as_ref().to_owned()
    }
}

#[tokio::test]
async fn what_a_handler_injects_is_validated_and_never_made_for_it() -> Test {
    let builder = components().0.discover("actix::handlers");
    let error = builder.build().unwrap_err();
    let missing: Vec<_> = error
        .problems()
        .iter()
        .filter_map(Problem::missing)
        .collect();
    assert_eq!(missing.len(), 2, "{error}");
    assert!(missing.contains(&&Selector::of::<u16>()));
    assert!(missing.contains(&&Selector::of::<routes::Text>()));
    let error = error.to_string();
    assert!(
        error.contains("routes::show") && error.contains("`port`"),
        "{error}"
    );

    let more = |config: &mut ServiceConfig, _: &Lookup| {
        config
            .service(routes::show)
            .route("/plain", to(routes::plain));
    };
    let text = Component::value("text").provides::<routes::Text>(|it| it);
    let handlers =
        checked![routes::show, routes::plain, extern u16, extern Tx, extern routes::Text];
    let mut site = Site::serving(more, |it| it.value(80_u16).register(text).module(handlers)).await;
    assert_eq!(site.get("/show/1").await.text(), (200, "1 80 false"));
    assert_eq!(site.get("/plain").await.text(), (200, "text"));
    site.registry.shutdown().await?;
    assert_eq!(site.past(), ["Succeeded"]);
    Ok(())
}

#[tokio::test]
async fn a_failed_injection_is_logged_with_its_cause_and_a_refusal_is_not() -> Test {
    let log = tempfile::NamedTempFile::new()?;
    let subscriber = tracing_subscriber::fmt().with_writer(log.reopen()?);
    let _logging = tracing::subscriber::set_default(subscriber.finish());
    let registry = components().0.register(Component::request(user)).build()?;
    let scoped = scope("/scoped")
        .route("/user", to(async |_: Inject<User>| ""))
        .route("/missing", to(async |_: Inject<u8>| ""))
        .wrap(ScopeMiddleware::new(&registry));
    let app = App::new()
        .service(scoped)
        .route("/bare", to(async |_: Inject<u8>| ""));
    let app = test::init_service(app).await;
    for (path, status, cause) in [
        ("/scoped/user", 401, None),
        ("/scoped/missing", 500, Some("nothing provides `u8`")),
        ("/bare", 500, Some("this route has no request scope")),
    ] {
        let request = test::TestRequest::with_uri(path).to_request();
        assert_eq!(test::call_service(&app, request).await.status(), status);
        let logged = std::fs::read_to_string(&log)?;
        assert_eq!(logged.contains("ERROR"), cause.is_some(), "{logged}");
        assert!(cause.is_none_or(|it| logged.contains(it)), "{logged}");
    }
    Ok(registry.shutdown().await?)
}

#[tokio::test]
async fn an_on_open_component_sees_a_request_that_injects_nothing() -> Test {
    let audit = Component::request(async |stage: Arc<Stage>, head: Arc<RequestHead>| {
        Instance::new(())
            .on_outcome(async move |_, outcome| stage.tell(format!("{} {outcome:?}", head.uri)))
    });
    let more = |config: &mut ServiceConfig, _: &Lookup| {
        config.route("/hello", to(async || "hello"));
    };
    let mut site = Site::serving(more, |builder| builder.register(audit.on_open())).await;
    assert_eq!(site.get("/hello?a").await.status, 200);
    assert_eq!(site.get("/none").await.status, 404);
    assert_eq!(site.past(), ["/hello?a Succeeded", "/none Failed"]);
    Ok(site.registry.shutdown().await?)
}

struct User(String);

async fn user(head: Arc<RequestHead>, _: Arc<Tx>) -> Result<Instance<User>, BoxError> {
    if let Some(name) = head.headers.get("x-user") {
        return Ok(Instance::new(User(name.to_str()?.into())));
    }
    Err(match head.uri.query() {
        Some("plain") => init_async::Error::refused("banned").into(),
        Some("down") => "the directory is down".into(),
        _ => refuse(|| HttpResponse::Unauthorized().body("bad token")).into(),
    })
}

#[tokio::test]
async fn a_provider_refuses_with_its_own_response_and_any_other_failure_is_a_bare_500() -> Test {
    async fn looks_up(scope: CurrentScope) -> Result<String, Rejection> {
        Ok(scope.get::<User>().await?.0.clone())
    }
    let more = |config: &mut ServiceConfig, _: &Lookup| {
        config
            .route("/inject", to(async |_: Inject<User>| ""))
            .route("/dependent", to(async |_: Inject<String>| ""))
            .route("/lookup", to(looks_up))
            .route("/missing", to(async |_: Inject<u8>| ""));
    };
    let name = Component::mapped(|user: Arc<User>| user.0.clone());
    let mut site = Site::serving(more, |it| {
        it.register(Component::request(user)).register(name)
    })
    .await;
    for path in ["inject", "dependent", "lookup"] {
        for (query, expected) in [
            ("", (401, "bad token")),
            ("plain", (403, "")),
            ("down", (500, "")),
        ] {
            assert_eq!(site.get(&format!("/{path}?{query}")).await.text(), expected);
            assert_eq!(site.past(), ["Failed"]);
        }
    }
    assert_eq!(site.get("/missing").await.text(), (500, ""));
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn a_provider_sees_what_middleware_changed_after_earlier_injections() -> Test {
    async fn distrusts(
        _: Inject<Tx>,
        mut request: ServiceRequest,
        next: Next<BoxBody>,
    ) -> Result<ServiceResponse, Error> {
        request.headers_mut().remove("x-user");
        next.call(request).await
    }
    let more = |config: &mut ServiceConfig, _: &Lookup| {
        let name = || to(async |Inject(user): Inject<User>| user.0.clone());
        config
            .route("/inside", name())
            .service(scope("/outside").route("", name()).wrap(from_fn(distrusts)));
    };
    let site = Site::serving(more, |builder| builder.register(Component::request(user))).await;
    for (path, expected) in [
        ("/inside", (200, "admin")),
        ("/outside", (401, "bad token")),
    ] {
        let sent = site.send(&request(path, "x-user: admin\r\n")).await;
        assert_eq!(answer(sent).await.text(), expected);
    }
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn nested_routes_get_the_components_of_their_own_registry() -> Test {
    let (inner, mut inner_events) = components();
    let inner = inner.value(2_u8).build()?;
    let scopes = ScopeMiddleware::new(&inner);
    let server = Component::eager(move |lookup: Lookup| {
        let outer = ScopeMiddleware::new(lookup.clone());
        let inner = scopes.clone();
        let app = move || {
            let number = || to(async |it: Inject<u8>, _: Inject<Tx>| it.to_string());
            let back = scope("/outer").route("", number()).wrap(outer.clone());
            let nested = scope("/inner").route("", number()).service(back);
            App::new().service(nested.wrap(inner.clone()))
        };
        Server::builder(lookup, app).bind("127.0.0.1:0")
    });
    let mut site = Site::of(|builder| builder.value(1_u8).register(server)).await;
    assert_eq!(site.get("/inner").await.text(), (200, "2"));
    assert_eq!(inner_events.try_recv()?, "Succeeded");
    assert_eq!(site.get("/inner/outer").await.text(), (200, "1"));
    assert_eq!(site.past(), ["Succeeded"]);
    assert!(inner_events.is_empty());
    site.registry.shutdown().await?;
    Ok(inner.shutdown().await?)
}
