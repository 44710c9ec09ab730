//! Starts and stops of more components than are set going at a time.

use std::sync::{Arc, Condvar, Mutex};

use init_async::*;
use tokio::sync::oneshot;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g4_g9_a_thousand_that_wait_begin_together_and_stop_together() -> Result<(), Error> {
    let log = Log::new();
    let part = |n: u64| {
        log.part(&n.to_string())
            .builds(n % 2 * 50, End::Well)
            .disposes(n % 2 * 30, End::Well)
            .eager()
    };
    let registry = (0..2000)
        .map(part)
        .fold(Registry::builder(), Builder::register)
        .build()?;
    registry.start().await?;
    assert_eq!((log.now(), log.of("up").len()), (50, 2000));
    registry.shutdown().await?;
    assert_eq!((log.now(), log.of("down").len()), (80, 2000));
    assert_eq!(registry.shutdown_report().unwrap().steps.len(), 2000);
    Ok(())
}

const WIDTH: usize = 140;

/// A place where one of [`WIDTH`] parts blocks its thread until all have come.
#[derive(Default)]
struct Meeting(Mutex<usize>, Condvar);

impl Meeting {
    fn attend(&self, blocks: bool) -> Result<(), &'static str> {
        *self.0.lock().unwrap() += 1;
        self.1.notify_all();
        for _ in 0..400 {
            let is_early = |come: &mut usize| blocks && *come < WIDTH;
            if !self
                .1
                .wait_timeout_while(self.0.lock().unwrap(), ms(20), is_early)
                .unwrap()
                .1
                .timed_out()
            {
                return Ok(());
            }
            // Tokio's other worker can fall asleep just as this one steals from it. A spawn wakes it.
            tokio::spawn(async {});
        }
        Err("the others were held up")
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn g4_g12_one_that_blocks_its_thread_holds_up_no_later_batch() -> Result<(), Error> {
    for blocker in 0..WIDTH {
        let (start, stop) = (Arc::new(Meeting::default()), Arc::new(Meeting::default()));
        let part = |n: usize| {
            let (start, stop) = (start.clone(), stop.clone());
            Component::eager(move || {
                let (met, stop) = (start.attend(n == blocker), stop.clone());
                async move {
                    met.map(|()| {
                        Instance::new(n)
                            .on_dispose(move |_| async move { stop.attend(n == blocker) })
                    })
                }
            })
        };
        let registry = (0..WIDTH)
            .map(part)
            .fold(Registry::builder(), Builder::register)
            .build()?;
        registry.start().await?;
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g9_the_tasks_of_a_layer_are_all_told_before_one_can_see_another_go() -> Result<(), Error> {
    let (mut senders, receivers): (Vec<_>, Vec<_>) =
        (0..200).map(|_| oneshot::channel::<()>()).unzip();
    senders.rotate_left(100);
    let worker = |ends| {
        let ends = Mutex::new(Some(ends));
        Component::eager(move || {
            let (next, peer) = ends.lock().unwrap().take().unwrap();
            std::future::ready(Instance::new(()).with_task(move |_, stop| async move {
                let _held: oneshot::Sender<()> = next;
                stop.run_until_cancelled(peer).await;
                if stop.is_cancelled() {
                    Ok(())
                } else {
                    Err("the peer went away")
                }
            }))
        })
    };
    let registry = senders
        .into_iter()
        .zip(receivers)
        .map(worker)
        .fold(Registry::builder(), Builder::register)
        .build()?;
    registry.start().await?;
    registry.shutdown().await
}
