//! An exporter that exists before its collector is known.
//!
//! OpenTelemetry's batch processors call it on threads of their own. While it waits, their bounded queues keep what is
//! logged, with its fields and its time.

use std::sync::Arc;

use opentelemetry_sdk::{
    error::OTelSdkResult,
    logs::{LogBatch, LogExporter},
    trace::{SpanData, SpanExporter},
};
use tokio::sync::watch;

#[derive(Debug)]
enum Destination<E> {
    Unknown,
    Nowhere,
    Exporter(Arc<E>),
}

/// Clones share their destination.
#[derive(Debug)]
pub(crate) struct Late<E>(watch::Sender<Destination<E>>);

impl<E> Late<E> {
    pub(crate) fn new() -> Self {
        Self(watch::Sender::new(Destination::Unknown))
    }

    /// Sends what has waited, and all that follows, to `exporter`. With `None` it is dropped.
    pub(crate) fn send_to(&self, exporter: Option<E>) {
        let destination = exporter
            .map(Arc::new)
            .map_or(Destination::Nowhere, Destination::Exporter);
        self.0.send_replace(destination);
    }

    async fn exporter(&self) -> Option<Arc<E>> {
        let mut changes = self.0.subscribe();
        let known = changes.wait_for(|it| !matches!(it, Destination::Unknown));
        match &*known.await.ok()? {
            Destination::Exporter(exporter) => Some(exporter.clone()),
            _ => None,
        }
    }
}

impl<E> Clone for Late<E> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<E: LogExporter> LogExporter for Late<E> {
    async fn export(&self, batch: LogBatch<'_>) -> OTelSdkResult {
        match self.exporter().await {
            Some(exporter) => exporter.export(batch).await,
            None => Ok(()),
        }
    }
}

impl<E: SpanExporter> SpanExporter for Late<E> {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        match self.exporter().await {
            Some(exporter) => exporter.export(batch).await,
            None => Ok(()),
        }
    }
}
