//! Closing a request scope, and finishing a part of one early.

use std::{
    future::poll_fn,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use futures_util::FutureExt;
use init_core::{ComponentId, Need, Scope};
use tracing::Instrument;

use super::{Carried, Continuation, Orphans, Place, Request, Work, request::Life};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::{
        disposal::{Disposal, Occasion, drop_in_order},
        host::Event,
        store::{Contents, Records},
    },
    rt::{self, Boxed},
};

impl Request {
    /// Closes the scope, unless that has begun, and gives the result of the one closing.
    pub(crate) async fn close(self: &Arc<Self>, outcome: Outcome) -> Result<(), Error> {
        if let Some(closing) = self.begin_closing(outcome, true) {
            let mut awaiter = Awaiter(Some(self));
            let ended = self.carry(closing).await;
            awaiter.0 = None;
            if let Some(true) = ended {
                return Ok(());
            }
        }
        self.until(|life| life.is_closed.then(|| life.result(outcome)))
            .await
    }

    /// Closes it as dropped, with nobody waiting.
    pub(super) fn abandon(self: &Arc<Self>) {
        let Some(mut closing) = self.begin_closing(Outcome::Dropped, false) else {
            return;
        };
        // A drop may come at any point of the user's code, which is no place to run disposers.
        if self.store.lock().records().next().is_some() {
            self.manager
                .host
                .runtime
                .spawn(Box::pin(closing.map(drop).in_current_span()));
        } else if rt::poll_once(&mut closing).is_pending() {
            self.continuation(closing).spawn();
        }
    }

    /// Closes it in spite of guards. The work that it was opened for did not finish.
    pub(crate) fn force_close(self: &Arc<Self>) {
        self.update(|life| {
            if life.guards > 0 && life.outcome.is_some() && self.is_open() {
                life.outcome = Some(Outcome::Dropped);
            }
            self.seal(life);
        });
        self.abandon();
    }

    pub(crate) async fn closed(&self) {
        self.until(|life| life.is_closed.then_some(())).await;
    }

    /// The first call decides the outcome, and gets the closing to run. That says whether it went as asked, with no error.
    fn begin_closing(self: &Arc<Self>, outcome: Outcome, is_awaited: bool) -> Option<Boxed<bool>> {
        let mut life = self.life.lock();
        if life.outcome.is_some() {
            return None;
        }
        life.outcome = Some(outcome);
        life.is_awaited = is_awaited;
        let sealed = self.seal_if_unguarded(&life);
        drop(life);
        let closing = Closing {
            request: self.clone(),
            is_finished: false,
        };
        Some(Box::pin(closing.run(outcome, sealed, is_awaited)))
    }

    /// Ends lookups from outside, unless a guard still keeps the scope open.
    fn seal_if_unguarded(&self, life: &Life) -> Option<AtSealing> {
        (life.guards == 0 || !self.is_open()).then(|| {
            self.seal(life);
            AtSealing {
                outcome: life.told(Outcome::Dropped),
                has_side_work: life.has_side_work,
            }
        })
    }

    fn continuation<T: Send + 'static>(
        self: &Arc<Self>,
        work: Boxed<T>,
    ) -> Continuation<Disposing<T>> {
        Continuation::new(Disposing(self.clone(), work))
    }

    /// Runs `work`, which goes on without the caller if need be. `None` if no runtime was left for that.
    fn carry<T: Send + 'static>(
        self: &Arc<Self>,
        work: Boxed<T>,
    ) -> impl Future<Output = Option<T>> + use<T> {
        let mut carried = Carried::Unpolled(self.continuation(work));
        poll_fn(move |cx| carried.poll(cx))
    }

    /// Disposes, as succeeded, what `need` resolves to and all in the scope that depends on it.
    pub(crate) async fn finish(self: &Arc<Self>, need: &Need) -> Result<(), Error> {
        let is_due = self.due_with(need)?;
        let is_quiet =
            |contents: &Contents| contents.disposals == 0 && !contents.activating().any(&is_due);
        let (orphans, outcome) = loop {
            self.store.until(is_quiet).await;
            if let Some(taken) = self.take_early(&is_due, is_quiet)? {
                break taken;
            }
        };
        let request = self.clone();
        let ended = self.carry(Box::pin(async move {
            let errors = orphans.dispose(Occasion::Ordinary).await;
            // While `orphans` lives, a closing waits, and so learns of these.
            let mut life = request.life.lock();
            life.errors.extend(errors);
            let all = life.errors.clone();
            drop(life);
            drop(orphans);
            Error::gather(all)
        }));
        ended.await.unwrap_or_else(|| Err(lost()))?;
        if outcome == Outcome::Succeeded {
            Ok(())
        } else {
            Err(ended_otherwise(outcome))
        }
    }

    /// Tells which components must go for `need` to be finished.
    fn due_with(
        self: &Arc<Self>,
        need: &Need,
    ) -> Result<impl Fn(ComponentId) -> bool + use<>, Error> {
        self.check_open()?;
        let generation = Place::Request(self).generation();
        let link = generation.plan.resolve(need)?;
        if let Some(it) = link
            .targets()
            .iter()
            .map(|&id| generation.descriptor(id))
            .find(|it| it.scope() != Scope::Request)
        {
            let name = it.name();
            let scope = it.scope();
            let message = format!(
                "only a request-scoped component can be finished early, and `{name}` is a {scope}"
            );
            return Err(Error::about(ErrorKind::Invalid, name, message));
        }
        let marked = generation.plan.with_dependents(link.targets());
        Ok(move |id: ComponentId| marked.get(id.index()) == Some(&true))
    }

    /// `None` if work has begun since the store was seen to be quiet.
    fn take_early(
        self: &Arc<Self>,
        is_due: impl Fn(ComponentId) -> bool,
        is_quiet: impl Fn(&Contents) -> bool,
    ) -> Result<Option<(Orphans, Outcome)>, Error> {
        // Held until the orphans are counted, so that neither a closing nor another `finish` comes in between.
        let mut life = self.life.lock();
        self.check_open()?;
        let mut contents = self.store.lock();
        let mut records = Records::new();
        if !is_quiet(&contents) {
            return Ok(None);
        }
        let due: Vec<_> = contents.components().filter(|&id| is_due(id)).collect();
        due.into_iter()
            .for_each(|id| contents.take(id.into(), &mut records));
        contents.disposals += 1;
        drop(contents);
        life.has_side_work = true;
        let outcome = life.told(Outcome::Succeeded);
        let orphans = Orphans::new(
            Place::Request(self),
            &Place::Request(self).generation(),
            records.into_vec(),
            outcome,
        );
        self.store.lock().disposals -= 1;
        Ok(Some((orphans, outcome)))
    }
}

impl Life {
    /// What disposers are to be told. `default` is for a scope that nobody has asked to close.
    fn told(&self, default: Outcome) -> Outcome {
        let asked = self.outcome.unwrap_or(default);
        if self.errors.is_empty() {
            asked
        } else {
            asked.after_failure()
        }
    }

    fn result(&self, asked: Outcome) -> Result<(), Error> {
        match self.outcome {
            Some(outcome) if asked == Outcome::Succeeded && outcome != asked => {
                Err(ended_otherwise(outcome).followed_by(self.errors.clone()))
            }
            _ => Error::gather(self.errors.clone()),
        }
    }
}

/// The work of a closing or a `finish`.
struct Disposing<T>(Arc<Request>, Boxed<T>);

impl<T: Send + 'static> Work for Disposing<T> {
    type Output = T;

    fn place(&self) -> Place<'_> {
        Place::Request(&self.0)
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<T> {
        self.1.as_mut().poll(cx)
    }

    fn notice(&mut self) {
        self.0.is_noticed.store(true, Relaxed);
    }
}

/// Whoever waits for the closing that it began. If it is dropped first, the errors go to a shutdown under way.
struct Awaiter<'a>(Option<&'a Request>);

impl Drop for Awaiter<'_> {
    fn drop(&mut self) {
        if let Some(request) = self.0 {
            let mut life = request.life.lock();
            life.is_awaited = false;
            life.errors
                .iter()
                .for_each(|error| request.manager.host.status.note(error));
        }
    }
}

/// How a scope stood when it stopped taking lookups.
#[derive(Clone, Copy)]
struct AtSealing {
    /// What its disposers are to be told.
    outcome: Outcome,
    has_side_work: bool,
}

/// The one run of a scope's disposal. The scope counts as closed once this has finished or is dropped.
struct Closing {
    request: Arc<Request>,
    is_finished: bool,
}

impl Closing {
    async fn run(mut self, asked: Outcome, sealed: Option<AtSealing>, is_carried: bool) -> bool {
        let request = &*self.request;
        let AtSealing {
            mut outcome,
            has_side_work,
        } = match sealed {
            Some(sealed) => sealed,
            None => Box::pin(request.until(|life| request.seal_if_unguarded(life))).await,
        };
        if has_side_work {
            Box::pin(request.store.until(|contents| contents.disposals == 0)).await;
            outcome = request.life.lock().told(outcome);
        }
        let disposal = Disposal::new(&request.manager.host, outcome, Occasion::Ordinary);
        let disposal = disposal.part_of(is_carried.then_some(&request.is_noticed));
        let errors = disposal
            .store_under(&request.store, || request.view())
            .await;
        self.finish(errors) == Some(asked)
    }

    /// Gives the outcome that the scope closed with, unless it has errors.
    fn finish(&mut self, errors: Vec<Error>) -> Option<Outcome> {
        self.is_finished = true;
        let request = &self.request;
        let host = &request.manager.host;
        if host.is_observed() {
            let told = request.life.lock().told(Outcome::Dropped);
            host.emit(Event::ScopeClosed(if errors.is_empty() {
                told
            } else {
                told.after_failure()
            }));
        }
        let mut life = request.life.lock();
        debug_assert!(
            !life.is_closed && !request.is_open(),
            "a scope closes once, after it was sealed"
        );
        if !errors.is_empty() {
            // Before it counts as closed, so that a shutdown which waits for it cannot finish without these.
            if !life.is_awaited {
                errors.iter().for_each(|error| host.status.note(error));
            }
            life.errors.extend(errors);
        }
        life.is_closed = true;
        let outcome = life.outcome.filter(|_| life.errors.is_empty());
        request.release_if_unused(life);
        outcome
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        if !self.is_finished {
            let request = &self.request;
            request.seal(&request.life.lock());
            drop_in_order(&request.manager.host, &request.store);
            self.finish(vec![lost()]);
        }
    }
}

fn lost() -> Error {
    Error::new(
        ErrorKind::Runtime,
        "the request scope was not disposed: its Tokio runtime is gone",
    )
}

fn ended_otherwise(outcome: Outcome) -> Error {
    let why = if outcome == Outcome::Failed {
        "as failed"
    } else {
        "as dropped, by a shutdown or another handle"
    };
    Error::new(
        ErrorKind::ScopeClosed,
        format!("the request scope did not succeed: it had been closed {why}"),
    )
}
