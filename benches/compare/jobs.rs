//! Jobs that do nothing, eight at a time, so that only the cost of running them is left.

use std::{convert::Infallible, hint::black_box, sync::Arc, time::Instant};

use futures_util::{StreamExt, stream};
use init_async::{Component, Jobs, Registry};
use tokio::sync::Semaphore;

use crate::harness::{Contender, block_on, compare};

const AT_MOST: usize = 8;

struct Job(u64);

async fn handle(job: Arc<Job>) {
    black_box(job.0);
}

/// Runs `work` on the runtime's workers, where a consumer runs too.
fn on_a_worker<F: Future<Output = ()> + Send + 'static>(
    name: &'static str,
    work: impl Fn(u64) -> F + 'static,
) -> Contender<'static> {
    let run = move |times| {
        let began = Instant::now();
        block_on(tokio::spawn(work(times))).unwrap();
        began.elapsed()
    };
    (name, Box::new(run))
}

async fn in_scopes_by_hand(times: u64) {
    let registry = Registry::builder()
        .register(Component::given::<Job>())
        .build()
        .unwrap();
    registry.start().await.unwrap();
    let in_a_scope = |number| {
        let scope = registry.open_request().unwrap().with(Job(number)).unwrap();
        async move {
            handle(scope.get().await.unwrap()).await;
            scope.close().await.unwrap();
        }
    };
    stream::iter(0..times)
        .for_each_concurrent(AT_MOST, in_a_scope)
        .await;
    registry.shutdown().await.unwrap();
}

async fn with_a_consumer(times: u64) {
    let has_ended = Arc::new(Semaphore::new(0));
    let ended = has_ended.clone();
    let source = move || {
        let ended = ended.clone();
        let jobs = (0..times).map(move |number| {
            if number + 1 == times {
                ended.add_permits(1);
            }
            Ok::<_, Infallible>(Job(number))
        });
        async { Ok::<_, Infallible>(stream::iter(jobs)) }
    };
    let consumer = Component::consumer(source, Jobs::at_most(AT_MOST).finite(), handle);
    let registry = Registry::builder().register(consumer).build().unwrap();
    registry.start().await.unwrap();
    drop(has_ended.acquire().await);
    registry.shutdown().await.unwrap();
}

async fn with_no_scope(times: u64) {
    let run = |number| handle(Arc::new(Job(number)));
    stream::iter(0..times)
        .for_each_concurrent(AT_MOST, run)
        .await;
}

pub fn run() {
    let contenders = vec![
        on_a_worker(
            "`for_each_concurrent` with a scope by hand",
            in_scopes_by_hand,
        ),
        on_a_worker("init", with_a_consumer),
        on_a_worker("with no scope", with_no_scope),
    ];
    compare("A consumer's job that does nothing", 1.5, contenders);
}
