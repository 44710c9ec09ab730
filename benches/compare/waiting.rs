//! A request whose transaction really waits: once to begin, and once to commit.

#![allow(dead_code, reason = "fields are held only to be built and dropped")]

use std::{hint::black_box, sync::Arc, time::Duration};

use froodi::{DefaultScope, Inject, async_impl::Container, registry};
use init_async::{Component, Instance, Registry};
use tokio::{
    runtime::Runtime,
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use crate::harness::{Contender, compare, time};

const TASKS: u64 = 64;

/// Stands for a database: a task that answers each message.
#[derive(Clone)]
pub struct Pool(mpsc::UnboundedSender<oneshot::Sender<()>>);

impl Pool {
    pub fn spawn() -> Self {
        let (pool, mut messages) = mpsc::unbounded_channel::<oneshot::Sender<()>>();
        tokio::spawn(async move {
            while let Some(reply) = messages.recv().await {
                reply.send(()).unwrap();
            }
        });
        Self(pool)
    }

    async fn round_trip(&self) {
        let (reply, replied) = oneshot::channel();
        self.0.send(reply).unwrap();
        replied.await.unwrap();
    }
}

pub struct Tx(Arc<Pool>);
struct Repo(Arc<Tx>);
struct Handler(Arc<Repo>, Arc<Tx>);

pub async fn begin(pool: Arc<Pool>) -> Tx {
    pool.round_trip().await;
    Tx(pool)
}

pub async fn commit(tx: Arc<Tx>) {
    tx.0.round_trip().await;
}

/// Each of the tasks serves requests one after another. A round is one request for each.
fn contender<'a, F>(
    name: &'static str,
    runtime: &'a Runtime,
    serve: impl Fn() -> F + Copy + Send + 'static,
) -> Contender<'a>
where
    F: Future<Output = ()> + Send,
{
    let run = move |rounds: u64| -> Duration {
        let _context = runtime.enter();
        let task = |_| async move {
            for _ in 0..rounds {
                serve().await;
            }
        };
        time(|| drop(runtime.block_on((0..TASKS).map(task).collect::<JoinSet<_>>().join_all())))
            / TASKS as u32
    };
    (name, Box::new(run))
}

pub fn run() {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap();
    let _context = runtime.enter();
    let pool = Pool::spawn();
    let init = Registry::builder()
        .value(pool.clone())
        .register(Component::request(|pool| async {
            Instance::new(begin(pool).await).on_dispose(commit)
        }))
        .register(Component::request(|tx| async { Instance::new(Repo(tx)) }))
        .register(Component::request(|repo, tx| async {
            Instance::new(Handler(repo, tx))
        }))
        .build()
        .unwrap();
    let shared = pool.clone();
    let froodi = Container::new(registry! {
        scope(DefaultScope::App) [provide(move || std::future::ready(Ok(shared.clone())))],
        scope(DefaultScope::Request) [
            provide(async |Inject(pool): Inject<Pool>| Ok(begin(pool).await), finalizer = commit),
            provide(async |Inject(tx): Inject<Tx>| Ok(Repo(tx))),
            provide(async |Inject(repo): Inject<Repo>, Inject(tx): Inject<Tx>| Ok(Handler(repo, tx))),
        ],
    });
    let (pool, init, froodi): &'static _ = Box::leak(Box::new((Arc::new(pool), init, froodi)));

    let by_hand = contender("by hand", &runtime, move || async move {
        let tx = Arc::new(begin(pool.clone()).await);
        black_box(Arc::new(Handler(Arc::new(Repo(tx.clone())), tx.clone())));
        commit(tx).await;
    });
    let with_init = || {
        contender("init", &runtime, move || async move {
            let scope = init.open_request().unwrap();
            black_box(scope.get::<Handler>().await.unwrap());
            scope.close().await.unwrap();
        })
    };
    let with_froodi = || {
        contender("froodi", &runtime, move || async move {
            let scope = froodi.clone().enter_build().unwrap();
            black_box(scope.get::<Handler>().await.unwrap());
            scope.close().await;
        })
    };
    let workload = "A request whose provider and disposer wait, 64 tasks on 2 threads";
    compare(workload, 3.0, vec![by_hand, with_init(), with_froodi()]);
    compare(
        "The same, against froodi",
        0.75,
        vec![with_froodi(), with_init()],
    );
    runtime.block_on(init.shutdown()).unwrap();
}
