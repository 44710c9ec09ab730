//! A subscriber that prints, and that exports events and spans if a collector is set.
//!
//! A process has one subscriber for good, and `tracing` drops what is logged before that is there. So `main` installs it
//! first of all, and a component then gives it the filter and the collector that the configuration names.

use std::sync::Arc;

use init_async::{BoxError, Instance, component};
use opentelemetry::{KeyValue, trace::TracerProvider};
use opentelemetry_appender_tracing::layer::OpenTelemetryTracingBridge;
use opentelemetry_otlp::{LogExporter, SpanExporter, WithExportConfig};
use opentelemetry_sdk::{
    Resource,
    logs::{LogExporter as _, SdkLoggerProvider},
    trace::{SdkTracerProvider, SpanExporter as _},
};
use tracing::Level;
use tracing_subscriber::{Registry, filter::Targets, fmt, prelude::*, reload};

use crate::late::Late;

#[derive(serde::Deserialize)]
pub(crate) struct Settings {
    /// Such as `info,sqlx=warn`.
    filter: String,
    /// The address of an OpenTelemetry collector that speaks gRPC.
    collector: Option<String>,
}

/// The means to change the process's subscriber, and to flush it.
pub(crate) struct Subscriber {
    filter: reload::Handle<Targets, Registry>,
    log_exporter: Late<LogExporter>,
    span_exporter: Late<SpanExporter>,
    logs: SdkLoggerProvider,
    spans: SdkTracerProvider,
}

impl Subscriber {
    /// Until it is configured, it prints at the level `info`, and keeps the same for the collector.
    pub(crate) fn install() -> Result<Self, BoxError> {
        let (filter, handle) = reload::Layer::new(Targets::new().with_default(Level::INFO));
        let log_exporter = Late::new();
        let span_exporter = Late::new();
        let logs = SdkLoggerProvider::builder()
            .with_batch_exporter(log_exporter.clone())
            .build();
        let spans = SdkTracerProvider::builder()
            .with_batch_exporter(span_exporter.clone())
            .build();
        tracing_subscriber::registry()
            .with(filter)
            .with(fmt::layer().with_writer(std::io::stderr))
            .with(OpenTelemetryTracingBridge::new(&logs))
            .with(tracing_opentelemetry::layer().with_tracer(spans.tracer("reports")))
            .try_init()?;
        Ok(Self {
            filter: handle,
            log_exporter,
            span_exporter,
            logs,
            spans,
        })
    }

    /// Changes nothing unless all of `settings` is valid.
    fn configure(&self, settings: &Settings, resource: &Resource) -> Result<(), BoxError> {
        // The exporters' own connections must not cause more to export.
        let transports = ["h2", "hyper", "tonic", "tower"].map(|name| (name, Level::WARN));
        let filter = settings.filter.parse::<Targets>()?.with_targets(transports);
        let exporters = settings
            .collector
            .as_deref()
            .map(|it| exporters(it, resource));
        let (logs, spans) = exporters.transpose()?.unzip();
        self.filter.reload(filter)?;
        self.log_exporter.send_to(logs);
        self.span_exporter.send_to(spans);
        Ok(())
    }

    /// The providers block until they have sent what they hold.
    async fn flush(self: Arc<Self>) -> Result<(), BoxError> {
        let flush = move || self.spans.force_flush().and(self.logs.force_flush());
        Ok(tokio::task::spawn_blocking(flush).await??)
    }
}

fn exporters(
    collector: &str,
    resource: &Resource,
) -> Result<(LogExporter, SpanExporter), BoxError> {
    let mut logs = LogExporter::builder()
        .with_tonic()
        .with_endpoint(collector)
        .build()?;
    let mut spans = SpanExporter::builder()
        .with_tonic()
        .with_endpoint(collector)
        .build()?;
    logs.set_resource(resource);
    spans.set_resource(resource);
    Ok((logs, spans))
}

/// Telemetry needs it, so it is made before telemetry is configured.
#[component]
fn resource() -> Resource {
    let process = std::process::id();
    tracing::info!(process, "this replica has its identity");
    Resource::builder()
        .with_service_name("reports")
        .with_attribute(KeyValue::new("process.pid", i64::from(process)))
        .build()
}

/// It is `exclusive`, since there is one subscriber: a reload flushes to the old collector first, and one that fails
/// applies the old settings again.
#[component(eager, outermost, exclusive, name = "telemetry")]
fn configure(
    subscriber: Arc<Subscriber>,
    settings: Arc<Settings>,
    resource: Arc<Resource>,
) -> Result<Instance<()>, BoxError> {
    subscriber.configure(&settings, &resource)?;
    tracing::debug!(filter = settings.filter, "telemetry is configured");
    Ok(Instance::new(()).on_dispose(|_| subscriber.flush()))
}
