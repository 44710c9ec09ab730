//! The gRPC example, with tonic's client.

#[path = "../../examples/grpc/messages.rs"]
mod messages;

use futures_util::stream;
use init_async::BoxError;
use messages::{Entry, Total};
use nix::sys::signal::Signal::SIGTERM;
use tokio::sync::mpsc;
use tonic::{Code, Request, Status, Streaming, client::Grpc, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_prost::ProstCodec;

use crate::{
    orders::request,
    process::{Process, example},
};

async fn ready(channel: &Channel) -> Grpc<Channel> {
    let mut client = Grpc::new(channel.clone());
    client.ready().await.unwrap();
    client
}

async fn add(channel: &Channel, amount: i64) -> Result<Total, Status> {
    let (entry, path) = (
        Request::new(Entry { amount }),
        "/ledger.Ledger/Add".parse().unwrap(),
    );
    Ok(ready(channel)
        .await
        .unary(entry, path, ProstCodec::default())
        .await?
        .into_inner())
}

/// Opens a stream, and enters `amount`.
async fn begin(
    channel: &Channel,
    amount: i64,
) -> Result<(mpsc::UnboundedSender<Entry>, Streaming<Total>), BoxError> {
    let ((entries, mut sent), path) = (mpsc::unbounded_channel(), "/ledger.Ledger/AddAll".parse()?);
    let sent = Request::new(stream::poll_fn(move |cx| sent.poll_recv(cx)));
    let mut totals = ready(channel)
        .await
        .streaming(sent, path, ProstCodec::default())
        .await?
        .into_inner();
    entries.send(Entry { amount })?;
    assert_eq!(totals.message().await?, Some(Total { sum: amount }));
    Ok((entries, totals))
}

#[tokio::test]
async fn calls_commit_only_if_they_succeed_and_sigterm_ends_streams_in_good_order()
-> Result<(), BoxError> {
    let mut service = Process::spawn(example("grpc").env("LEDGER_ADDR", "127.0.0.1:0"));
    let address = service.wait_for("listening on http://").await;
    let channel = Channel::from_shared(format!("http://{address}"))?
        .connect()
        .await?;
    let total = async || request(&address, "GET /total", "").await.unwrap().1;

    assert_eq!(add(&channel, 5).await?.sum, 5);
    assert_eq!(
        add(&channel, -3).await.unwrap_err().code(),
        Code::InvalidArgument
    );
    assert_eq!(total().await, "5\n");

    let (entries, mut totals) = begin(&channel, 10).await?;
    entries.send(Entry { amount: 5000 })?;
    assert_eq!(
        totals.message().await.unwrap_err().code(),
        Code::InvalidArgument
    );
    let (entries, mut totals) = begin(&channel, 20).await?;
    assert_eq!(total().await, "5\n");
    drop(entries);
    assert_eq!((totals.message().await?, &*total().await), (None, "25\n"));

    let (mut health, named) = (HealthClient::new(channel.clone()), |name: &str| {
        HealthCheckRequest {
            service: name.into(),
        }
    });
    assert_eq!(
        health.check(named("")).await?.into_inner().status(),
        ServingStatus::Serving
    );
    assert_eq!(
        health
            .check(named("other.Service"))
            .await
            .unwrap_err()
            .code(),
        Code::NotFound
    );
    let mut watch = health.watch(named("ledger.Ledger")).await?.into_inner();
    let mut next = async || watch.message().await.unwrap().map(|it| it.status());
    assert_eq!(next().await, Some(ServingStatus::Serving));

    let (_entries, mut totals) = begin(&channel, 100).await?;
    service.signal(SIGTERM);
    assert_eq!(
        [next().await, next().await],
        [Some(ServingStatus::NotServing), None]
    );
    assert_eq!(totals.message().await?, None);
    drop((_entries, totals));
    let ended = service.end().await;
    assert_eq!(
        (ended.code, &**ended.lines.last().unwrap()),
        (Some(0), "committed 100, which makes 125")
    );
    assert!(
        !ended.errors.contains("WARN") && !ended.errors.contains("ERROR"),
        "{}",
        ended.errors
    );
    Ok(())
}
