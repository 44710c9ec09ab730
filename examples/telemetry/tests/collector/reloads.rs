//! Changing the settings of telemetry while the program runs.

use std::{process::Stdio, time::Duration};

use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader, Lines},
    process::{Child, ChildStderr, Command},
};

use crate::{Collector, program};

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

struct Service {
    child: Child,
    printed: Lines<BufReader<ChildStderr>>,
    folder: TempDir,
}

fn write_settings(folder: &TempDir, filter: &str, collector: &str) {
    let settings = format!("[telemetry]\nfilter = '{filter}'\ncollector = '{collector}'");
    std::fs::write(folder.path().join("reports.toml"), settings).unwrap();
}

impl Service {
    async fn start(collector: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        write_settings(&folder, "info", collector);
        let mut child = program(&folder).stderr(Stdio::piped()).spawn().unwrap();
        let printed = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut service = Self {
            child,
            printed,
            folder,
        };
        service.wait_for("the schema is up to date").await;
        service
    }

    async fn wait_for(&mut self, text: &str) {
        let mut seen = Vec::new();
        while let Ok(Ok(Some(line))) =
            tokio::time::timeout(PATIENCE, self.printed.next_line()).await
        {
            if line.contains(text) {
                return;
            }
            seen.push(line);
        }
        panic!("no {text:?} in {seen:#?}");
    }

    async fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id().unwrap());
        let status = Command::new("sh").args(["-c", &kill]).status().await;
        assert!(status.unwrap().success());
    }

    async fn reload(&self, filter: &str, collector: &str) {
        write_settings(&self.folder, filter, collector);
        self.signal("HUP").await;
    }

    async fn stop(mut self) {
        self.signal("TERM").await;
        self.wait_for("the pool is closed").await;
        assert!(self.child.wait().await.unwrap().success());
    }
}

const VERBOSE: &str = "info,init_example_telemetry=debug";

#[tokio::test]
async fn a_reload_changes_the_filter_and_the_collector_and_a_bad_one_changes_neither() {
    let (first, first_address) = Collector::listen();
    let (second, second_address) = Collector::listen();
    let mut service = Service::start(&first_address).await;

    service.reload(VERBOSE, &second_address).await;
    service.wait_for("telemetry is configured").await;
    service.reload("pool=loud", &first_address).await;
    service.wait_for("telemetry is configured").await;
    service.stop().await;

    first.assert_got_in_order(&["the program has begun", "the pool is open"]);
    second.assert_got_in_order(&[
        "telemetry is configured",
        "telemetry is configured",
        "the pool is closed",
    ]);
    // The schedule's task has a span that began under the first collector.
    assert!(second.spans.lock().unwrap().contains(&"task".into()));
}

#[tokio::test]
async fn a_reload_can_leave_a_collector_that_is_broken() {
    let broken = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut service = Service::start(&format!("http://{}", broken.local_addr().unwrap())).await;
    tokio::spawn(async move { while broken.accept().await.is_ok() {} });

    let (collector, address) = Collector::listen();
    service.reload(VERBOSE, &address).await;
    service.wait_for("telemetry is configured").await;
    service.stop().await;
    collector.assert_got_in_order(&["telemetry is configured", "the pool is closed"]);
}
