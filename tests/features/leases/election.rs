//! An election among three registries, for the tests of stores that are reached through a server.

use std::time::Duration;

use init_async::{BoxError, Builder, Component, Holding, Instance};
use tokio::{sync::mpsc, time::timeout};

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);

/// `with_store` gives a builder that has a store with the given term.
pub(crate) async fn check(with_store: impl Fn(Duration) -> Builder) -> Result<(), BoxError> {
    let (events, mut heard) = mpsc::unbounded_channel();
    let mut replicas = Vec::new();
    for replica in 0..3 {
        let events = events.clone();
        let worker = move || {
            let events = events.clone();
            std::future::ready(Instance::new(()).with_task(move |_, stop| async move {
                let number = Holding::current()?.number();
                events.send(("begins", replica, number))?;
                stop.cancelled().await;
                events.send(("ends", replica, number))?;
                Ok::<_, BoxError>(())
            }))
        };
        let worker = Component::eager(worker).name("app::work").on_one_replica();
        let registry = with_store(Duration::from_secs(6))
            .register(worker)
            .build()?;
        registry.start().await?;
        replicas.push(registry);
    }
    let mut last = 0;
    for _ in 0..3 {
        let (event, replica, number) = timeout(PATIENCE, heard.recv()).await?.unwrap();
        assert_eq!(event, "begins");
        assert!(number > last);
        last = number;
        replicas[replica].shutdown().await?;
        assert_eq!(heard.try_recv()?, ("ends", replica, number));
    }
    Ok(())
}
