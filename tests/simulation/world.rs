//! What the actors of one run share.

use std::{
    any::Any,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::{Either, select};
use init_async::{Error, Registry};
use tokio::time::Instant;

use crate::{
    event::Event,
    scenario::{Content, LONG, Patience, Scenario},
};

/// Services can look each other up without end, so components get only so many lookups in a run.
const FUEL: usize = 60;

/// An instance that is rebuilt breaks again, so only so many do in a run.
const BREAKS: usize = 5;

type Pile = Mutex<Vec<Box<dyn Any + Send>>>;

#[derive(Default)]
pub struct World {
    pub scenario: Scenario,
    /// Time is real, so pauses are yields.
    pub threaded: bool,
    /// Taken away to drop the last handle.
    pub registry: Mutex<Option<Registry>>,
    pub events: Mutex<Vec<Event>>,
    /// Futures that are never polled again.
    pub forgotten: Pile,
    /// Scopes and guards that are never closed.
    pub leaked: Pile,
    pub content: Mutex<Content>,
    began: OnceLock<Instant>,
    /// The time of the latest event.
    logged_at: AtomicU64,
    ids: AtomicUsize,
    burnt: AtomicUsize,
    breaks: AtomicUsize,
}

impl World {
    pub fn new(scenario: Scenario) -> Arc<Self> {
        Arc::new(Self {
            threaded: scenario.timeless,
            scenario,
            ..Self::default()
        })
    }

    pub fn start_the_clock(&self) {
        self.began.get_or_init(Instant::now);
    }

    pub fn log(&self, event: Event) {
        let mut events = self.events.lock().unwrap();
        if let Some(began) = self.began.get().filter(|_| !self.threaded) {
            let now = began.elapsed().as_millis() as u64;
            let before = self.logged_at.swap(now, Relaxed);
            if before < now {
                events.push(Event::Time(now));
            }
            if (before + 1..=now).contains(&LONG) {
                events.push(Event::TimeRanOut);
            }
        }
        events.push(event);
    }

    /// For what must be logged even if a future is dropped, or panics.
    pub fn log_on_drop(self: &Arc<Self>, event: Event) -> LogOnDrop {
        LogOnDrop(Some((self.clone(), event)))
    }

    pub fn report(&self, result: Result<(), Error>) {
        for error in result
            .err()
            .iter()
            .flat_map(|error| std::iter::once(error).chain(error.related()))
        {
            self.log(Event::Reported(error.kind()));
        }
    }

    pub fn registry(&self) -> Option<Registry> {
        self.registry.lock().unwrap().clone()
    }

    pub fn next_id(&self) -> usize {
        self.ids.fetch_add(1, Relaxed)
    }

    pub fn burn_fuel(&self) -> bool {
        self.burnt.fetch_add(1, Relaxed) < FUEL
    }

    pub fn allow_break(&self) -> bool {
        self.breaks.fetch_add(1, Relaxed) < BREAKS
    }

    pub async fn pause(&self, millis: u64) {
        if self.threaded || millis == 0 {
            for _ in 0..=millis.min(20) {
                tokio::task::yield_now().await;
            }
        } else {
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
    }

    /// Polls `work` at least once, and for as long as `patience` lasts.
    pub async fn attend<T>(
        &self,
        patience: Patience,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (Patience::Drops(millis) | Patience::Forgets(millis)) = patience else {
            return Some(work.await);
        };
        match select(Box::pin(work), Box::pin(self.pause(millis))).await {
            Either::Left((done, _)) => return Some(done),
            Either::Right((_, work)) if patience == Patience::Forgets(millis) => {
                self.forgotten.lock().unwrap().push(Box::new(work));
            }
            Either::Right(_) => {}
        }
        None
    }
}

pub struct LogOnDrop(Option<(Arc<World>, Event)>);

impl LogOnDrop {
    pub fn cancel(mut self) {
        self.0 = None;
    }
}

impl Drop for LogOnDrop {
    fn drop(&mut self) {
        if let Some((world, event)) = self.0.take() {
            world.log(event);
        }
    }
}

/// Drops outside the lock, since a drop may lead back to it.
pub fn clear(pile: &Pile) {
    let all = std::mem::take(&mut *pile.lock().unwrap());
    drop(all);
}
