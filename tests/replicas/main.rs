//! Three replicas of the example `replicas` on a real PostgreSQL, through all that can befall them.

#![cfg(all(unix, feature = "postgres"))]

mod replica;
#[path = "../postgres/server.rs"]
mod server;

use std::time::Duration;

use init_async::BoxError;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use replica::Replica;
use server::Postgres;
use sqlx::query_scalar;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

type Test = Result<(), BoxError>;

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);

struct Cluster {
    /// Every process that has been started, also those that have ended.
    replicas: Vec<Replica>,
    postgres: Postgres,
    folder: TempDir,
}

impl Cluster {
    async fn start_replica(&mut self) -> Test {
        let serial = self.replicas.len();
        self.replicas.push(Replica::start(
            self.folder.path(),
            self.postgres.port,
            serial,
        )?);
        let has_started = async |it: &mut Self| {
            it.replicas[serial]
                .output()
                .contains("worked on")
                .then_some(())
        };
        self.until("a new replica to work", has_started).await;
        Ok(())
    }

    async fn until<T>(&mut self, what: &str, look: impl AsyncFn(&mut Self) -> Option<T>) -> T {
        let began = Instant::now();
        while began.elapsed() < PATIENCE {
            if let Some(found) = look(self).await {
                return found;
            }
            sleep(Duration::from_millis(20)).await;
        }
        let outputs: Vec<_> = self.replicas.iter().map(Replica::output).collect();
        panic!("waited in vain for {what}:\n{}", outputs.join("\n----\n"));
    }

    async fn numbers(&mut self, query: &'static str) -> Vec<i64> {
        query_scalar(query)
            .fetch_all(&mut self.postgres.admin)
            .await
            .unwrap()
    }

    async fn lease_number(&mut self) -> i64 {
        self.numbers("SELECT number FROM init_leases").await[0]
    }

    async fn until_a_plan_by_a_holder_after(&mut self, number: i64) {
        let is_written = async |it: &mut Self| {
            (it.numbers("SELECT holding FROM planner").await[0] > number).then_some(())
        };
        self.until("a plan by a later holder", is_written).await;
    }

    /// The replica that is in a scheduled run, before its write.
    async fn planner(&mut self) -> usize {
        let is_planning = |it: &Replica| it.id().is_some() && it.unwritten_run().is_some();
        self.until("a run", async |it| it.replicas.iter().position(is_planning))
            .await
    }

    fn running(&self) -> Vec<usize> {
        (0..self.replicas.len())
            .filter(|&at| self.replicas[at].id().is_some())
            .collect()
    }

    async fn kill_the_holder(&mut self) -> Test {
        let holder = self.planner().await;
        let number = self.lease_number().await;
        self.replicas[holder].end(SIGKILL).await;
        self.until_a_plan_by_a_holder_after(number).await;
        self.start_replica().await
    }

    async fn freeze_the_holder_past_its_lease(&mut self) {
        let (holder, time) = loop {
            let holder = self.planner().await;
            self.replicas[holder].freeze();
            match self.replicas[holder].unwritten_run() {
                Some(time) => break (holder, time),
                None => self.replicas[holder].thaw(),
            }
        };
        let (_, number) = self.replicas[holder].runs().pop().unwrap();
        self.until_a_plan_by_a_holder_after(number).await;
        self.replicas[holder].thaw();
        let refusal = format!("refused {time}, since holder {number} ");
        let is_refused = async |it: &mut Self| {
            it.replicas[holder]
                .output()
                .contains(&refusal)
                .then_some(())
        };
        self.until("the late write to be refused", is_refused).await;
        assert!(!self.numbers("SELECT time FROM plans").await.contains(&time));
    }

    async fn restart_the_database(&mut self) -> Test {
        let holder = self.planner().await;
        let number = self.lease_number().await;
        let losses = |it: &Self| {
            it.replicas[holder]
                .output()
                .matches("restarting the component")
                .count()
        };
        let earlier = losses(self);
        self.postgres.crash().await?;
        self.until("the holder to let go", async |it| {
            (losses(it) > earlier).then_some(())
        })
        .await;
        self.postgres.start_again().await?;
        self.until_a_plan_by_a_holder_after(number).await;
        Ok(())
    }

    async fn stop(&mut self, replica: usize) {
        let replica = &mut self.replicas[replica];
        assert!(replica.end(SIGTERM).await.success(), "{}", replica.output());
    }

    async fn restart_each_in_turn(&mut self) -> Test {
        let number = self.lease_number().await;
        for replica in self.running() {
            self.stop(replica).await;
            self.start_replica().await?;
        }
        self.until_a_plan_by_a_holder_after(number).await;
        Ok(())
    }
}

#[tokio::test]
async fn g48_three_replicas_commit_each_job_once_and_run_no_time_twice() -> Test {
    let folder = tempfile::tempdir()?;
    replica::build(folder.path()).await?;
    let mut cluster = Cluster {
        replicas: Vec::new(),
        postgres: Postgres::start().await?,
        folder,
    };
    for _ in 0..3 {
        cluster.start_replica().await?;
    }
    cluster.kill_the_holder().await?;
    cluster.freeze_the_holder_past_its_lease().await;
    cluster.restart_the_database().await?;
    cluster.restart_each_in_turn().await?;

    // The jobs that were taken by a replica that died must come back.
    let last = cluster.numbers("SELECT max(time) FROM plans").await[0];
    let is_done = async |it: &mut Cluster| {
        let left = it.numbers("SELECT id FROM jobs").await;
        left.iter().all(|&id| id > last + 2).then_some(())
    };
    cluster.until("the jobs to be done", is_done).await;
    assert_eq!(cluster.running().len(), 3);
    for replica in cluster.running() {
        cluster.stop(replica).await;
    }

    let planned = "SELECT time + generate_series(0, 2) AS id FROM plans ORDER BY id";
    let accounted_for = "SELECT job FROM results UNION ALL SELECT id FROM jobs ORDER BY job";
    assert_eq!(
        cluster.numbers(accounted_for).await,
        cluster.numbers(planned).await
    );

    let mut runs: Vec<_> = cluster.replicas.iter().flat_map(Replica::runs).collect();
    runs.sort();
    for pair in runs.windows(2) {
        let [(time, number), (next_time, next_number)] = [pair[0], pair[1]];
        let is_a_later_time = next_time > time && (next_time - time) % 1000 == 0;
        assert!(is_a_later_time && next_number >= number, "{runs:?}");
    }
    let held = cluster.numbers("SELECT number FROM init_leases WHERE holder IS NOT NULL");
    assert_eq!(held.await, [0; 0]);
    Ok(())
}
