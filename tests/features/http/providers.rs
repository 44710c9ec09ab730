//! What request-scoped providers see of a request, and how they turn one down.

use axum::{
    middleware::{Next, from_fn},
    response::Response,
};
use init_async::axum::refuse;

use super::*;

#[tokio::test]
async fn a_nested_router_gets_the_components_of_its_own_registry() -> Result<(), Error> {
    let (inner, mut inner_events) = components();
    let inner = inner.value(2_u8).build()?;
    let number = || get(|it: Inject<u8>, _: Inject<Tx>| async move { it.to_string() });
    let scopes = ScopeLayer::new(&inner);
    let server = move |lookup: Lookup| {
        let back = Router::new()
            .route("/", number())
            .layer(ScopeLayer::new(lookup.clone()));
        let nested = Router::new()
            .route("/", number())
            .nest("/outer", back)
            .layer(scopes.clone());
        let begins = from_fn(|_: Inject<Tx>, request: Request, next: Next| next.run(request));
        Server::builder(
            lookup,
            Router::new()
                .route("/", number())
                .nest("/inner", nested)
                .layer(begins),
        )
    };
    let mut site = Site::set_up(server, |builder| builder.value(1_u8)).await;
    for (path, number, inner_commits) in
        [("/", "1", 0), ("/inner", "2", 1), ("/inner/outer", "1", 0)]
    {
        assert_eq!(site.get(path).await, (200, number.into()));
        let commits = |events: &mut mpsc::UnboundedReceiver<_>| {
            std::iter::from_fn(|| events.try_recv().ok()).count()
        };
        assert_eq!(
            (commits(&mut site.events), commits(&mut inner_events)),
            (1, inner_commits),
            "{path}"
        );
    }
    site.registry.shutdown().await?;
    inner.shutdown().await
}

#[derive(Clone)]
struct User(&'static str);

#[tokio::test]
async fn a_provider_sees_what_middleware_added_after_earlier_injections() -> Result<(), Error> {
    async fn logs_in(
        _: Inject<Stage>,
        _: Inject<Tx>,
        _: RequestScope,
        mut request: Request,
        next: Next,
    ) -> Response {
        request.extensions_mut().insert(User("admin"));
        next.run(request).await
    }
    let routes = |_: &Lookup| {
        Router::new()
            .route("/", get(|user: Inject<User>| async move { user.0.0 }))
            .layer(from_fn(logs_in))
    };
    let user = Component::request(async |parts: Arc<Parts>| {
        Instance::new(parts.extensions.get().cloned().unwrap_or(User("nobody")))
    });
    let site = Site::serving(routes, |builder| builder.register(user)).await;
    assert_eq!(site.get("/").await, (200, "admin".into()));
    site.registry.shutdown().await
}

#[tokio::test]
async fn a_provider_refuses_with_its_own_response_and_no_error_is_logged() -> Result<(), Error> {
    async fn user(parts: Arc<Parts>, _: Arc<Tx>) -> Result<Instance<User>, init_async::BoxError> {
        let refusal = refuse((
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, "Bearer")],
            "bad token",
        ));
        match parts.uri.query() {
            Some("bare") => Err(refusal.into()),
            Some("anyhow") => Err(anyhow::Error::from(refusal).into()),
            Some("context") => Err(anyhow::Error::from(refusal).context("logging in").into()),
            Some("plain") => Err(Error::refused("banned").into()),
            _ => Err("the directory is down".into()),
        }
    }
    let routes = |_: &Lookup| {
        Router::new()
            .route("/inject", get(|_: Inject<User>| async {}))
            .route("/optional", get(|_: Option<Inject<User>>| async {}))
            .route("/dependent", get(|_: Inject<String>| async {}))
            .route(
                "/lookup",
                get(|scope: RequestScope| async move { scope.get::<User>().await.map(drop) }),
            )
    };
    let (logged, _guard) = capture_tracing();
    let name = Component::mapped(|user: Arc<User>| user.0.to_owned());
    let mut site = Site::serving(routes, |builder| {
        builder.register(Component::request(user)).register(name)
    })
    .await;
    let mut client = site.http1().await;
    for path in ["inject", "optional", "dependent", "lookup"] {
        for wrapping in ["bare", "anyhow", "context"] {
            let answer = client.get(&format!("/{path}?{wrapping}"), &[]).await;
            assert_eq!(
                (answer.text(), answer.header("www-authenticate")),
                ((401, "bad token"), Some("Bearer"))
            );
            assert_eq!(site.event().await, "Failed");
        }
    }
    assert_eq!(client.get("/inject?plain", &[]).await.text(), (403, ""));
    assert!(!logged().contains("ERROR"), "{}", logged());
    assert_eq!(client.get("/inject", &[]).await.text(), (500, ""));
    assert!(logged().contains("ERROR"));
    site.registry.shutdown().await
}

/// An extension that counts its copies.
struct Copies(Arc<AtomicUsize>);

impl Clone for Copies {
    fn clone(&self) -> Self {
        self.0.fetch_add(1, SeqCst);
        Self(self.0.clone())
    }
}

#[tokio::test]
async fn the_parts_are_not_copied_for_singletons_until_a_provider_may_have_seen_them()
-> Result<(), Error> {
    let routes = |_: &Lookup| {
        let counts = axum::middleware::map_request(async |mut request: Request| {
            request.extensions_mut().insert(Copies(Arc::default()));
            request
        });
        let count = |it: Request| {
            it.extensions()
                .get::<Copies>()
                .unwrap()
                .0
                .load(SeqCst)
                .to_string()
        };
        Router::new()
            .route(
                "/none",
                get(async move |_: Inject<Stage>, _: Option<Inject<Stage>>, it| count(it)),
            )
            .route(
                "/last",
                get(async move |_: Inject<Stage>, _: Inject<Tx>, it| count(it)),
            )
            .route(
                "/first",
                get(async move |_: RequestScope, _: Inject<Stage>, it| count(it)),
            )
            .layer(counts)
    };
    let site = Site::serving(routes, |builder| builder).await;
    for (path, copies) in [("/none", "0"), ("/last", "1"), ("/first", "2")] {
        assert_eq!(site.get(path).await, (200, copies.into()), "{path}");
    }
    site.registry.shutdown().await
}
