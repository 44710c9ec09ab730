//! The one way to end instances: layer by layer, and for each its tasks, then its disposers, then the drop.
//!
//! Closing a request scope, finishing a part of one, cleaning up after a failed provider, sweeping unowned
//! services, evicting a key, retiring a generation and shutting down all come here.
//!
//! # The steps for one record
//!
//! ```text
//!   tasks told ──▶ tasks ended ──▶ disposers, last first ──▶ backing tasks ended ──▶ dropped
//! ```
//!
//! # Who moves it, and why that is safe
//!
//! - A [`Disposal`] works only on records that have been moved out of their store. Nobody else can reach them, so no
//!   step needs a lock, and none runs twice.
//! - The records of one layer do not hold each other, so they go concurrently. The next layer begins when all are gone.
//! - Each step has a time limit, and its panics are caught. A step that fails is reported, and the later steps still
//!   run. Later disposers of that instance, and of a store's later layers, are told of the failure.
//! - A disposal that is dropped halfway drops its records, which aborts their tasks.

mod disposer;
mod supervisor;
mod tasks;

use std::{convert::Infallible, sync::Arc, time::Duration};

use init_core::{ComponentId, Names};
pub(crate) use supervisor::{
    Evictable, Owner, OwningKey, make_way, out_of_time, unless_told_to_stop,
};
pub(crate) use tasks::spawn_tasks;

use super::{
    generation::Generation,
    host::{Deadline, Event, Host, SLACK, after, trace, trace::Trace},
    store::{ActivationId, Contents, Layers, Record, Records, Store},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt::{self, AtomicBool, Instant},
};

#[derive(Clone, Copy)]
pub(crate) struct Disposal<'a> {
    pub(crate) host: &'a Arc<Host>,
    /// What disposers are told.
    outcome: Outcome,
    occasion: Occasion,
    /// Whether any of the instances may be logged or observed.
    is_logged: bool,
    /// Set if this is part of a continuation that is on the patrol's list, and says whether that has been noticed. The
    /// disposers then need not be listed too.
    noticed: Option<&'a AtomicBool>,
    onlooker: Option<&'a dyn Onlooker>,
}

/// Follows a disposal from layer to layer.
pub(crate) trait Onlooker: Sync {
    /// These are all the records that have left their store and are not disposed yet.
    fn see_left(&self, records: &[Record]);

    /// Whether the next layer may be taken in the order of this generation. If not, the disposal ends early.
    fn accepts(&self, generation: &Generation) -> bool;
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Occasion {
    Ordinary,
    /// This activation has failed, and reports that only afterwards. A hook that waits for it closes a cycle.
    Failure(ActivationId),
    /// Each disposer gets a task of its own, so that one that blocks its thread holds up no other.
    Change,
    /// The same, and tasks may take until the retire timeout, since nobody waits for them.
    Retirement,
    /// As for a change, and each instance gets a line in the report.
    Shutdown,
}

impl<'a> Disposal<'a> {
    pub(crate) fn new(host: &'a Arc<Host>, outcome: Outcome, occasion: Occasion) -> Self {
        let has_singletons = matches!(
            occasion,
            Occasion::Change | Occasion::Retirement | Occasion::Shutdown
        );
        let is_logged =
            trace::logs_all() || host.is_observed() || (has_singletons && trace::logs_singletons());
        Self {
            host,
            outcome,
            occasion,
            is_logged,
            noticed: None,
            onlooker: None,
        }
    }

    pub(crate) fn part_of(self, noticed: Option<&'a AtomicBool>) -> Self {
        Self { noticed, ..self }
    }

    pub(crate) fn seen_by(self, onlooker: &'a dyn Onlooker) -> Self {
        Self {
            onlooker: Some(onlooker),
            ..self
        }
    }

    /// Disposes all that is in `store`, dependents first. Later layers stay available meanwhile, and what
    /// is made in them is disposed when its layer is reached.
    pub(crate) fn store(self, store: &Store) -> impl Future<Output = Vec<Error>> {
        self.store_under(store, || None)
    }

    /// The same in the order of the generation that `kept` gives, if that is not the current one.
    pub(crate) async fn store_under(
        mut self,
        store: &Store,
        kept: impl Fn() -> Option<Arc<Generation>>,
    ) -> Vec<Error> {
        let mut layers = Layers::default();
        let mut records = Records::new();
        let mut errors = Vec::new();
        loop {
            if !self.take_layer(kept().as_deref(), store, &mut layers, &mut records) {
                errors.extend(Box::pin(self.await_work(store)).await);
            } else if records.is_empty() {
                return errors;
            } else if self.begin_layer(&mut records, &mut errors) {
                self.finish_layer(&mut records, &mut errors).await;
            }
            if !errors.is_empty() {
                self.outcome = self.outcome.after_failure();
            }
        }
    }

    /// Disposes `records` in the order of `generation`, dependents first.
    pub(crate) async fn by_layers(
        self,
        mut records: Records,
        generation: &Generation,
    ) -> Vec<Error> {
        let layer_of = |record: &Record| generation.layer(record.component());
        records.sort_by_key(layer_of);
        // The next layer is then at the end, where taking it moves no other record.
        records.reverse();
        let mut errors = Vec::new();
        while let Some(number) = records.last().map(layer_of) {
            let later = records.partition_point(|record| layer_of(record) > number);
            let mut layer = records.drain(later..).rev().collect();
            self.layer(&mut layer, &mut errors).await;
            self.show(&records);
        }
        errors
    }

    /// Takes the next layer, unless work is under way that may use it.
    #[inline]
    fn take_layer(
        &self,
        kept: Option<&Generation>,
        store: &Store,
        layers: &mut Layers,
        records: &mut Records,
    ) -> bool {
        let mut contents = store.lock();
        let is_quiet = contents.disposals == 0 && !is_activating(&contents);
        if is_quiet && !contents.end_if_emptied(layers) {
            let current = self.host.generation();
            let generation = kept.unwrap_or(&current);
            if self.onlooker.is_none_or(|it| it.accepts(generation)) {
                contents.take_layer(layers, generation.number, generation.plan.stop(), records);
            }
        }
        // Under the lock, so that the onlooker finds each record either in the store or among these.
        self.show(records);
        is_quiet
    }

    #[inline]
    fn show(&self, left: &[Record]) {
        if let Some(onlooker) = self.onlooker {
            onlooker.see_left(left);
        }
    }

    /// Waits for what is under way in `store`, and gives up on activations at the dispose timeout.
    async fn await_work(self, store: &Store) -> Option<Error> {
        // Each step of a disposal has its own limit.
        store.until(|contents| contents.disposals == 0).await;
        let clock = &self.host.clock;
        let activated = || store.until(|contents| !is_activating(contents));
        if rt::within(
            clock.stop_deadline(clock.limits.dispose, 2).limit,
            activated(),
        )
        .await
        {
            return None;
        }
        let mut stuck: Vec<_> = store.lock().activating().collect();
        stuck.sort_unstable();
        let _alert = self.host.patrol.alert();
        store.abort();
        rt::within(
            after(Some(SLACK)),
            store.until(|contents| contents.activations == 0),
        )
        .await;
        let generation = self.host.generation();
        let names = Names::of(stuck.iter().map(|&id| generation.name(id)), ", ");
        let message = format!("the request scope gave up waiting for {names} to be activated");
        Some(Error::new(ErrorKind::Timeout, message))
    }

    /// Disposes the instances of one layer, concurrently, and leaves `records` empty.
    pub(crate) async fn layer(self, records: &mut Records, errors: &mut Vec<Error>) {
        self.begin_layer(records, errors);
        self.finish_layer(records, errors).await;
    }

    async fn finish_layer(&self, records: &mut Records, errors: &mut Vec<Error>) {
        if let [only] = &mut records[..] {
            self.instance(only, errors).await;
        } else if !records.is_empty() {
            Box::pin(self.instances(records, errors)).await;
        }
        records.clear();
    }

    async fn instances(&self, records: &mut [Record], errors: &mut Vec<Error>) {
        // The set polls only the disposers that have been woken, so each must be on the patrol's list itself.
        let disposal = &self.part_of(None);
        let instance = |record| async move {
            let mut errors = Vec::new();
            disposal.instance(record, &mut errors).await;
            errors
        };
        let collect = |more| {
            errors.extend(more);
            Ok::<_, Infallible>(())
        };
        let Ok(()) = rt::concurrently(records, instance, collect).await;
    }

    /// Tells the tasks to stop, and drops the instances that have nothing else to do. Says whether any are left.
    #[inline]
    fn begin_layer(&self, records: &mut Records, errors: &mut Vec<Error>) -> bool {
        // All at once, so that no task sees a peer go before it has been told itself.
        records
            .iter()
            .filter_map(|record| record.tasks.as_ref())
            .for_each(|tasks| tasks.stop.cancel());
        let all = &mut records[..];
        let mut left = 0;
        for at in 0..all.len() {
            let record = &mut all[at];
            if record.steps() > 0 {
                all.swap(left, at);
                left += 1;
            } else {
                self.release(record, self.begin(record.component()), errors.len(), errors);
            }
        }
        records.truncate(left);
        left > 0
    }

    /// Stops the instance's tasks, runs its disposers last first, drops it, and stops its backing tasks.
    async fn instance(&self, record: &mut Record, errors: &mut Vec<Error>) {
        let ending = self.begin(record.component());
        let own = errors.len();
        if let Some(tasks) = record.tasks.take() {
            errors
                .extend(Box::pin(self.stop_tasks(&record.label, *tasks, record.steps() + 1)).await);
        }
        while let Some(disposer) = record.hooks.take_disposer() {
            let outcome = if errors.len() > own {
                self.outcome.after_failure()
            } else {
                self.outcome
            };
            let call = self.call(
                disposer,
                record,
                outcome,
                ending.as_ref().and_then(|it| it.trace.as_ref()),
            );
            let result = match self.occasion {
                Occasion::Change | Occasion::Retirement | Occasion::Shutdown => {
                    Box::pin(call.run_apart(self.host)).await
                }
                _ => call.run(self.host, self.noticed).await,
            };
            if let Err(error) = result {
                errors.push(self.attribute(record.component(), error));
            }
        }
        if let Some(backing) = record.backing.take() {
            errors.extend(Box::pin(self.stop_backing(record, *backing)).await);
        }
        debug_assert!(
            record.steps() == 0,
            "an instance is dropped only after its tasks and disposers"
        );
        self.release(record, ending, own, errors);
    }

    /// `None` if the disposal is neither logged nor reported.
    #[inline]
    fn begin(&self, id: ComponentId) -> Option<Box<Ending<'a>>> {
        (self.is_logged || self.is_reported()).then(|| Ending::begin(*self, id))
    }

    /// A registry that was dropped has nobody left to read a report.
    fn is_reported(self) -> bool {
        self.occasion == Occasion::Shutdown && self.outcome != Outcome::Dropped
    }

    /// The `errors` from the position `own` on are those of this instance.
    #[inline]
    fn release(
        &self,
        record: &mut Record,
        ending: Option<Box<Ending<'_>>>,
        own: usize,
        errors: &mut Vec<Error>,
    ) {
        let id = record.component();
        if let Some(error) = self.drop_instance(record) {
            errors.push(error);
        }
        if let Some(ending) = ending {
            ending.end(self.host, id, &errors[own..]);
        }
        if self.occasion == Occasion::Shutdown {
            errors[own..]
                .iter()
                .for_each(|error| self.host.status.note(error));
        }
    }

    /// Does nothing the second time.
    #[inline]
    fn drop_instance(&self, record: &mut Record) -> Option<Error> {
        let panic = record.release().err()?;
        let id = record.component();
        Some(self.attribute(
            id,
            Error::panicked("the `Drop`", self.host.generation().name(id), &panic),
        ))
    }

    /// Adds the component's place to an error about it, and logs it.
    pub(crate) fn attribute(self, id: ComponentId, error: Error) -> Error {
        let generation = self.host.generation();
        let descriptor = generation.descriptor(id);
        let error = if error.path().next().is_none() {
            error.through(descriptor)
        } else {
            error
        };
        trace::failed(descriptor, &error);
        error
    }
}

/// What is kept of one instance's disposal for the log and the report.
struct Ending<'a> {
    trace: Option<Trace>,
    reported: Option<Reported<'a>>,
    began: Instant,
}

impl<'a> Ending<'a> {
    fn begin(disposal: Disposal<'a>, id: ComponentId) -> Box<Self> {
        let generation = disposal.host.generation();
        let is_given = generation.definition(id).source.is_given();
        Box::new(Self {
            trace: if is_given {
                None
            } else {
                Trace::disposal(generation.descriptor(id))
            },
            reported: disposal
                .is_reported()
                .then(|| Reported::begin(disposal.host, id)),
            began: Instant::now(),
        })
    }

    fn end(self, host: &Host, id: ComponentId, errors: &[Error]) {
        let generation = host.generation();
        let duration = self.began.elapsed();
        if let Some(trace) = self.trace {
            trace.end(generation.descriptor(id), "disposed");
        }
        host.emit(Event::Disposed {
            component: generation.name(id),
            duration,
            is_ok: errors.is_empty(),
        });
        if self.reported.is_some() {
            host.status.report(id, duration, errors, false);
        }
    }
}

/// A step of the shutdown. It is counted on its node, so that a second signal can say what is still stopping.
pub(crate) struct Reported<'a> {
    host: &'a Host,
    id: ComponentId,
    pub(crate) began: Instant,
}

impl<'a> Reported<'a> {
    pub(crate) fn begin(host: &'a Host, id: ComponentId) -> Self {
        host.generation().node(id).begin_disposal();
        Self {
            host,
            id,
            began: Instant::now(),
        }
    }
}

impl Drop for Reported<'_> {
    fn drop(&mut self) {
        self.host.generation().node(self.id).end_disposal();
    }
}

/// The deadline for one step of stopping a component, of `steps` that are left in its layer.
pub(crate) fn step_deadline(host: &Host, id: ComponentId, steps: usize) -> Deadline {
    host.clock
        .stop_deadline(dispose_timeout(host, &host.generation(), id), steps)
}

fn dispose_timeout(host: &Host, generation: &Generation, id: ComponentId) -> Option<Duration> {
    generation
        .definition(id)
        .extras()
        .dispose_timeout
        .unwrap_or(host.clock.limits.dispose)
}

fn is_activating(contents: &Contents) -> bool {
    contents.activations > 0 && !contents.is_aborted()
}

/// With no runtime left to run disposers on, drops what is in `store`, dependents first. Gives the
/// components that had more to do than be dropped.
pub(crate) fn drop_in_order(host: &Host, store: &Store) -> Vec<ComponentId> {
    let mut layers = Layers::default();
    let mut records = Records::new();
    let mut skipped = Vec::new();
    store.abort();
    loop {
        let mut contents = store.lock();
        let generation = host.generation();
        contents.take_layer(
            &mut layers,
            generation.number,
            generation.plan.stop(),
            &mut records,
        );
        drop(contents);
        if records.is_empty() {
            skipped.dedup();
            return skipped;
        }
        skipped.extend(
            records
                .drain(..)
                .filter(|record| record.steps() > 0)
                .map(|record| record.component()),
        );
    }
}
