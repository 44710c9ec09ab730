//! A ledger over gRPC, with HTTP and the standard health service on the same port. A call that fails is
//! rolled back, though its HTTP status is 200.
//!
//! ```sh
//! cargo run --example grpc
//! curl localhost:50051/total
//! ```
//!
//! It reads `LEDGER_ADDR` (127.0.0.1:50051), and needs no `protoc`.

mod messages;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::SeqCst},
    },
};

use axum::{
    Router,
    routing::{get, post},
};
use futures_util::{StreamExt, stream::BoxStream};
use init_async::{
    Error, Instance, Lookup, Outcome, Registry,
    axum::{Inject, Server, probes},
    component,
    tonic::{draining, health, scope},
};
use messages::{Entry, Total};
use tonic::{Request, Response, Status, Streaming, server::Grpc, service::Routes};
use tonic_prost::ProstCodec;
use tower::service_fn;

#[component]
struct Ledger {
    #[inject(skip)]
    sum: AtomicI64,
}

/// What one call has entered. It reaches the ledger only if the call succeeds.
struct Draft(AtomicI64);

#[component(request)]
fn draft(ledger: Arc<Ledger>) -> Instance<Draft> {
    Instance::new(Draft(0.into())).on_outcome(|draft, outcome| async move {
        if outcome == Outcome::Succeeded {
            let amount = draft.0.load(SeqCst);
            println!(
                "committed {amount}, which makes {}",
                ledger.sum.fetch_add(amount, SeqCst) + amount
            );
        }
    })
}

impl Draft {
    /// It writes first and checks afterwards, as a database with a constraint does.
    fn enter(&self, entry: &Entry) -> Result<Total, Status> {
        let sum = self
            .0
            .fetch_add(entry.amount, SeqCst)
            .wrapping_add(entry.amount);
        let is_valid = (1..=1000).contains(&entry.amount);
        if is_valid {
            Ok(Total { sum })
        } else {
            Err(Status::invalid_argument("an amount is from 1 to 1000"))
        }
    }
}

async fn add(request: Request<Entry>) -> Result<Response<Total>, Status> {
    scope(&request)?
        .get::<Draft>()
        .await?
        .enter(request.get_ref())
        .map(Response::new)
}

/// Answers each entry with the sum so far. At a shutdown it commits what it has.
async fn add_all(
    request: Request<Streaming<Entry>>,
) -> Result<Response<BoxStream<'static, Result<Total, Status>>>, Status> {
    let (draft, draining) = (scope(&request)?.get::<Draft>().await?, draining(&request));
    Ok(Response::new(
        request
            .into_inner()
            .take_until(draining.begun())
            .map(move |entry| draft.enter(&entry?))
            .boxed(),
    ))
}

#[component(eager)]
async fn server(lookup: Lookup) -> io::Result<Instance<Server>> {
    type Call = axum::extract::Request;
    let grpc = || Grpc::new(ProstCodec::default());
    // A generated `LedgerServer` would take the place of the first two routes, with `add_service`.
    let routes = Router::new()
        .route(
            "/ledger.Ledger/Add",
            post(async move |call: Call| grpc().unary(service_fn(add), call).await),
        )
        .route(
            "/ledger.Ledger/AddAll",
            post(async move |call: Call| grpc().streaming(service_fn(add_all), call).await),
        )
        .route(
            "/total",
            get(async |ledger: Inject<Ledger>| format!("{}\n", ledger.sum.load(SeqCst))),
        )
        .merge(probes(lookup.clone()));
    let routes = Routes::from(routes)
        .add_service(health(lookup.clone(), &["ledger.Ledger"]))
        .into_axum_router();
    let address = std::env::var("LEDGER_ADDR").unwrap_or("127.0.0.1:50051".into());
    let server = Server::builder(lookup, routes).bind(address).await?;
    println!("listening on http://{}", server.value().local_addr());
    Ok(server)
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    Registry::builder()
        .discover(module_path!())
        .warm_up()
        .build()?
        .run()
        .await
}
