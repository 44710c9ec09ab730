//! A subscriber that prints, and that exports events and spans if a collector is set.

use std::sync::Arc;

use init_async::{BoxError, Instance, component};
use opentelemetry::trace::TracerProvider;
use opentelemetry_appender_tracing::layer::OpenTelemetryTracingBridge;
use opentelemetry_otlp::{LogExporter, SpanExporter, WithExportConfig};
use opentelemetry_sdk::{Resource, logs::SdkLoggerProvider, trace::SdkTracerProvider};
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[derive(serde::Deserialize)]
pub(crate) struct Settings {
    /// Such as `info,sqlx=warn`.
    filter: String,
    /// The address of an OpenTelemetry collector that speaks gRPC.
    collector: Option<String>,
}

struct Exporters {
    logs: SdkLoggerProvider,
    spans: SdkTracerProvider,
}

impl Exporters {
    fn to(collector: &str) -> Result<Self, BoxError> {
        let resource = Resource::builder().with_service_name("reports").build();
        let logs = LogExporter::builder()
            .with_tonic()
            .with_endpoint(collector)
            .build()?;
        let spans = SpanExporter::builder()
            .with_tonic()
            .with_endpoint(collector)
            .build()?;
        Ok(Self {
            logs: SdkLoggerProvider::builder()
                .with_resource(resource.clone())
                .with_batch_exporter(logs)
                .build(),
            spans: SdkTracerProvider::builder()
                .with_resource(resource)
                .with_batch_exporter(spans)
                .build(),
        })
    }

    /// The providers block until they have sent what they hold.
    async fn flush(self) -> Result<(), BoxError> {
        let flush = move || self.spans.shutdown().and(self.logs.shutdown());
        Ok(tokio::task::spawn_blocking(flush).await??)
    }
}

/// A process has one subscriber for good, so a reload that changes these settings fails, and the old ones stay.
#[component(eager, outermost, name = "telemetry")]
async fn install(settings: Arc<Settings>) -> Result<Instance<()>, BoxError> {
    // The exporters' own connections must not cause more to export.
    let transports = ["h2", "hyper", "tonic", "tower"].map(|name| (name, Level::WARN));
    let filter = settings.filter.parse::<Targets>()?.with_targets(transports);
    let exporters = settings
        .collector
        .as_deref()
        .map(Exporters::to)
        .transpose()?;
    let logs = exporters
        .as_ref()
        .map(|it| OpenTelemetryTracingBridge::new(&it.logs));
    let tracer = exporters.as_ref().map(|it| it.spans.tracer("reports"));
    tracing_subscriber::registry()
        .with(fmt::layer().with_writer(std::io::stderr))
        .with(logs)
        .with(tracer.map(|it| tracing_opentelemetry::layer().with_tracer(it)))
        .with(filter)
        .try_init()?;
    Ok(match exporters {
        Some(exporters) => Instance::new(()).on_dispose(|_| exporters.flush()),
        None => Instance::new(()),
    })
}
