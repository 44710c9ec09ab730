//! A queue worker with a request scope for each job. How the scope ends decides whether the job is
//! acknowledged or rejected, so no path through the handler can forget to.
//!
//! ```sh
//! printf '6\nseven\n8\n' | cargo run --example queue_worker
//! ```
//!
//! Each line of standard input is a job. It stops at the end of the input, or on ctrl-c.

use std::sync::Arc;

use init_async::{
    BoxError, Component, Error, Instance, Lookup, Outcome, Registry, ShutdownHandle, component,
};
use tokio::sync::mpsc;

struct Job(String);

/// Stands for a broker's receipt for one message.
struct Delivery(Arc<Job>);

#[component(request)]
fn delivery(job: Arc<Job>) -> Instance<Delivery> {
    Instance::new(Delivery(job)).on_outcome(|delivery, outcome| async move {
        let verdict = if outcome == Outcome::Succeeded {
            "acknowledged"
        } else {
            "rejected"
        };
        println!("{verdict} {:?}", delivery.0.0);
    })
}

async fn handle(delivery: Arc<Delivery>) -> Result<(), BoxError> {
    let number: i32 = delivery.0.0.trim().parse()?;
    println!("{number} squared is {}", i64::from(number).pow(2));
    Ok(())
}

/// It holds a `Lookup`, so it is told to stop first, and finishes its job while all else is still up.
#[component(eager)]
fn worker(lookup: Lookup, shutdown: ShutdownHandle) -> Instance<()> {
    Instance::new(()).with_task(|_, stop| async move {
        let mut jobs = read_jobs();
        while let Some(Some(job)) = stop.run_until_cancelled(jobs.recv()).await {
            let scope = lookup.open_request()?.with(job)?;
            let handled = scope
                .invoke(handle)
                .await?
                .inspect_err(|error| eprintln!("job failed: {error}"));
            scope
                .close_as(if handled.is_ok() {
                    Outcome::Succeeded
                } else {
                    Outcome::Failed
                })
                .await?;
        }
        shutdown.request();
        Ok::<_, Error>(())
    })
}

/// On a plain thread, since a read of Tokio's `stdin` cannot be cancelled and would hold up the exit.
fn read_jobs() -> mpsc::Receiver<Job> {
    let (queue, jobs) = mpsc::channel(1);
    std::thread::spawn(move || {
        let lines = std::io::BufRead::split(std::io::stdin().lock(), b'\n').map_while(Result::ok);
        lines
            .map(|line| Job(String::from_utf8_lossy(&line).into()))
            .try_for_each(|job| queue.blocking_send(job))
    });
    jobs
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    Registry::builder()
        .register(Component::given::<Job>())
        .discover(module_path!())
        .build()?
        .run()
        .await
}
