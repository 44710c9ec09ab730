//! Consumers and schedules.

mod attributes;
mod changes;
mod consumers;
mod schedules;
mod watching;

use std::sync::Arc;

use futures_util::{Stream, stream};
use init_async::*;
use tokio::sync::{Mutex, mpsc};

use crate::support::{End, Log, Unit, sleep};

/// Says how long its handler takes, and how that ends.
struct Job {
    id: u32,
    millis: u64,
    end: End,
}

enum Message {
    Job(Job),
    Fail,
    Panic,
    End,
}

/// A queue outside the registry. Logs `open`, and `take`, `begin`, `finish`, `drop` and `settle` with the job's id.
#[derive(Clone)]
struct Broker {
    log: Log,
    sender: mpsc::UnboundedSender<Message>,
    receiver: Arc<Mutex<mpsc::UnboundedReceiver<Message>>>,
}

/// Logs the dropping of a handler's future.
struct Running(Log, u32);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.push(format!("drop {}", self.1));
    }
}

impl Broker {
    fn new(log: &Log) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self {
            log: log.clone(),
            sender,
            receiver: Arc::new(Mutex::new(receiver)),
        }
    }

    fn say(&self, message: Message) {
        assert!(self.sender.send(message).is_ok());
    }

    fn send(&self, id: u32, millis: u64, end: End) {
        self.say(Message::Job(Job { id, millis, end }));
    }

    fn subscribe(self) -> impl Stream<Item = Result<Job, BoxError>> {
        self.log.push("open");
        stream::unfold(self, async |broker| {
            let message = broker.receiver.lock().await.recv().await?;
            match message {
                Message::Job(job) => {
                    broker.log.push(format!("take {}", job.id));
                    Some((Ok(job), broker))
                }
                Message::Fail => Some((Err("the broker hung up".into()), broker)),
                Message::Panic => panic!("the stream blew up"),
                Message::End => None,
            }
        })
    }

    /// Settling takes 1 ms.
    fn jobs(&self, at_most: usize) -> Jobs<Job> {
        let log = self.log.clone();
        Jobs::at_most(at_most).settle(move |job: Arc<Job>, outcome| {
            let log = log.clone();
            async move {
                sleep(1).await;
                log.push(format!("settle {} {outcome:?}", job.id));
            }
        })
    }

    /// The consumer `worker`, whose handler takes `tx` and whose source takes `queue`.
    fn consumer(&self, jobs: Jobs<Job>) -> Component {
        let broker = self.clone();
        let source = move |_: Arc<Unit>| {
            let broker = broker.clone();
            async move { Ok::<_, BoxError>(broker.subscribe()) }
        };
        let log = self.log.clone();
        let handle = move |job: Arc<Job>, tx: Arc<Unit>| handle(log.clone(), job, tx);
        Component::consumer(source, jobs, handle)
            .name("worker")
            .arg(1, "tx")
            .arg(2, "queue")
    }

    /// `consumer`, with a `queue`, and a request-scoped `tx` on a `db`.
    fn builder(&self, consumer: Component) -> Builder {
        let log = &self.log;
        Registry::builder()
            .register(log.part("queue").singleton())
            .register(log.part("db").singleton())
            .register(log.part("tx").needs("db").request())
            .register(consumer)
    }

    async fn started(&self, jobs: Jobs<Job>) -> Registry {
        started(self.builder(self.consumer(jobs))).await
    }
}

async fn handle(log: Log, job: Arc<Job>, tx: Arc<Unit>) -> Result<(), BoxError> {
    let _running = Running(log.clone(), job.id);
    log.push(format!("begin {}", job.id));
    sleep(job.millis).await;
    log.push(format!("finish {} on db {}", job.id, tx.held[0].run));
    match job.end {
        End::Well => Ok(()),
        End::Error => Err("the job broke".into()),
        End::Panic => panic!("the job blew up"),
    }
}

async fn started(builder: Builder) -> Registry {
    let registry = builder.build().unwrap();
    registry.start().await.unwrap();
    registry
}

#[track_caller]
fn assert_order(log: &Log, events: &[&str]) {
    let mut seen = log.all();
    seen.retain(|it| events.contains(&it.as_str()));
    assert_eq!(seen, events);
}

fn stats(registry: &Registry, name: &str) -> JobStats {
    let all = registry.components().components;
    let found = all.into_iter().find(|it| it.name.as_str() == name);
    found.unwrap().jobs.unwrap()
}

async fn troubles(registry: &Registry) -> Vec<TroubleKind> {
    let health = registry.health().await;
    health.troubles.iter().map(|it| it.kind).collect()
}
