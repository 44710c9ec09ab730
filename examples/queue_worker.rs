//! A queue worker with a request scope for each job. How the scope ends decides whether the job is
//! acknowledged or rejected, so no path through the handler can forget to.
//!
//! ```sh
//! printf '6\nseven\n8\n' | cargo run --example queue_worker
//! ```
//!
//! Each line of standard input is a job. It stops at the end of the input, or on ctrl-c.

use std::{
    io::{self, BufRead},
    sync::Arc,
};

use futures_util::{Stream, stream};
use init_async::{BoxError, Error, Jobs, Outcome, Registry, ShutdownHandle, checked, component};
use tokio::sync::mpsc;

struct Job(String);

/// One job at a time, so that the answers come in order.
#[component(consumer = (lines, Jobs::at_most(1).settle(settle).finite()))]
async fn square(job: Arc<Job>) -> Result<(), BoxError> {
    let number: i32 = job.0.trim().parse()?;
    println!("{number} squared is {}", i64::from(number).pow(2));
    Ok(())
}

async fn settle(job: Arc<Job>, outcome: Outcome) {
    match outcome {
        Outcome::Succeeded => println!("acknowledged {:?}", job.0),
        _ => println!("rejected {:?}", job.0),
    }
}

/// Reads on a plain thread, since a read of Tokio's `stdin` cannot be cancelled and would hold up the exit.
async fn lines(shutdown: ShutdownHandle) -> io::Result<impl Stream<Item = io::Result<Job>>> {
    let (queue, mut jobs) = mpsc::channel(1);
    std::thread::Builder::new().spawn(move || {
        let job = |line: Vec<u8>| Job(String::from_utf8_lossy(&line).into());
        let mut lines = io::stdin().lock().split(b'\n');
        lines.try_for_each(|line| queue.blocking_send(line.map(job)))
    })?;
    Ok(stream::poll_fn(move |cx| {
        let next = jobs.poll_recv(cx);
        if matches!(next, std::task::Poll::Ready(None)) {
            shutdown.request();
        }
        next
    }))
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let registry = Registry::builder().module(checked![square]).build()?;
    registry.run().await
}
