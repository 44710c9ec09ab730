//! The program, with a collector on a port of this test.

#[cfg(unix)]
mod reloads;

use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::{
    collector::{
        logs::v1::{
            ExportLogsServiceRequest, ExportLogsServiceResponse,
            logs_service_server::{LogsService, LogsServiceServer},
        },
        trace::v1::{
            ExportTraceServiceRequest, ExportTraceServiceResponse,
            trace_service_server::{TraceService, TraceServiceServer},
        },
    },
    common::v1::any_value::Value,
};
use tempfile::TempDir;
use tokio::process::Command;
use tonic::{
    Request, Response, Status,
    transport::{Server, server::TcpIncoming},
};

#[derive(Clone, Default)]
struct Collector {
    /// Each with the time at which it was logged. A batch is grouped by target, in no order.
    events: Arc<Mutex<Vec<(u64, String)>>>,
    spans: Arc<Mutex<Vec<String>>>,
}

#[tonic::async_trait]
impl LogsService for Collector {
    async fn export(
        &self,
        request: Request<ExportLogsServiceRequest>,
    ) -> Result<Response<ExportLogsServiceResponse>, Status> {
        let scopes = request
            .into_inner()
            .resource_logs
            .into_iter()
            .flat_map(|it| it.scope_logs);
        for record in scopes.flat_map(|it| it.log_records) {
            if let Some(Value::StringValue(text)) = record.body.and_then(|it| it.value) {
                let event = (record.observed_time_unix_nano, text);
                self.events.lock().unwrap().push(event);
            }
        }
        Ok(Response::new(Default::default()))
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        let scopes = request
            .into_inner()
            .resource_spans
            .into_iter()
            .flat_map(|it| it.scope_spans);
        let names = scopes.flat_map(|it| it.spans).map(|it| it.name);
        self.spans.lock().unwrap().extend(names);
        Ok(Response::new(Default::default()))
    }
}

impl Collector {
    /// Gives its address too.
    fn listen() -> (Self, String) {
        let collector = Self::default();
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = format!("http://{}", incoming.local_addr().unwrap());
        let server = Server::builder()
            .add_service(LogsServiceServer::new(collector.clone()))
            .add_service(TraceServiceServer::new(collector.clone()));
        tokio::spawn(server.serve_with_incoming(incoming));
        (collector, address)
    }

    #[track_caller]
    fn assert_got_in_order(&self, expected: &[&str]) {
        let mut events = self.events.lock().unwrap();
        events.sort_by_key(|(time, _)| *time);
        let got = events
            .iter()
            .filter_map(|(_, event)| expected.iter().find(|it| event.contains(**it)));
        assert_eq!(got.copied().collect::<Vec<_>>(), expected, "{events:?}");
    }
}

fn program(folder: &TempDir) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_init-example-telemetry"));
    command
        .env_clear()
        .env("NO_COLOR", "1")
        .current_dir(folder)
        .kill_on_drop(true);
    command
}

#[tokio::test]
async fn g50_the_first_and_the_last_event_arrive_with_those_from_before_telemetry() {
    let (collector, address) = Collector::listen();
    let folder = tempfile::tempdir().unwrap();
    let output = program(&folder)
        .arg("migrate")
        .env("APP_TELEMETRY__COLLECTOR", address)
        // So that the first event is exported at once, before the collector is known.
        .env("OTEL_BLRP_MAX_EXPORT_BATCH_SIZE", "1")
        .env("APP_TELEMETRY__FLITER", "debug")
        .env("APP_REPORTS__ENABLED", "false")
        .output()
        .await
        .unwrap();
    let printed = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{printed}");

    let expected = [
        "the program has begun",
        "telemetry.fliter",
        "it is disabled",
        "this replica has its identity",
        "the pool is open",
        "the schema is up to date",
        "the pool is closed",
    ];
    collector.assert_got_in_order(&expected);
    for text in expected {
        assert_eq!(printed.matches(text).count(), 1, "{text} in {printed}");
    }
    let spans = collector.spans.lock().unwrap();
    assert!(
        spans.contains(&"activate".into()) && spans.contains(&"dispose".into()),
        "{spans:?}"
    );
}

#[tokio::test]
async fn with_no_collector_or_a_bad_setting_the_events_are_printed_and_the_program_ends() {
    let folder = tempfile::tempdir().unwrap();
    for (filter, is_valid) in [("info", true), ("pool=loud", false)] {
        let mut program = program(&folder);
        program.arg("migrate").env("APP_TELEMETRY__FILTER", filter);
        let output = program.output().await.unwrap();
        let printed = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.success(), is_valid, "{printed}");
        assert!(printed.contains("the program has begun"), "{printed}");
    }
}
