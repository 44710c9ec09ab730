//! The one way to end instances: layer by layer, and for each its tasks, then its disposers, then the drop.
//!
//! Closing a request scope, finishing a part of one, cleaning up after a failed provider, sweeping unowned
//! services and shutting down all come here.

mod disposer;
mod tasks;

use std::{convert::Infallible, sync::Arc, time::Duration};

use init_core::{ComponentId, Names};
pub(crate) use tasks::spawn_tasks;

use super::{
    generation::Generation,
    host::{Deadline, Host, SLACK, after, trace, trace::Trace},
    store::{ActivationId, Contents, Label, Layers, Record, Records, Store},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt::{self, Instant},
};

#[derive(Clone, Copy)]
pub(crate) struct Disposal<'a> {
    pub(crate) host: &'a Arc<Host>,
    /// What disposers are told.
    pub(crate) outcome: Outcome,
    pub(crate) occasion: Occasion,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Occasion {
    Ordinary,
    /// This activation has failed, and reports that only afterwards. A hook that waits for it closes a cycle.
    Failure(ActivationId),
    /// Each instance gets a line in the report. Each disposer gets a task of its own, so that one that
    /// blocks its thread holds up no other.
    Shutdown,
}

impl<'a> Disposal<'a> {
    /// Disposes all that is in `store`, dependents first. Later layers stay available meanwhile, and what
    /// is made in them is disposed in its turn.
    pub(crate) async fn store(mut self, store: &Store) -> Vec<Error> {
        let (mut layers, mut records, mut errors) = (Layers::default(), Records::new(), Vec::new());
        loop {
            if !take_layer(self.host, store, &mut layers, &mut records) {
                errors.extend(Box::pin(self.await_work(store)).await);
            } else if records.is_empty() {
                return errors;
            } else {
                self.layer(&mut records, &mut errors).await;
            }
            if !errors.is_empty() {
                self.outcome = self.outcome.after_failure();
            }
        }
    }

    /// Waits for what is under way in `store`, and gives up on activations at the dispose timeout.
    async fn await_work(self, store: &Store) -> Option<Error> {
        // Each step of a disposal has its own limit.
        store.until(|contents| contents.disposals == 0).await;
        let clock = &self.host.clock;
        let activated = || store.until(|contents| !is_activating(contents));
        if rt::within(clock.stop_deadline(clock.limits.dispose, 2).limit, activated()).await {
            return None;
        }
        let mut stuck: Vec<_> = store.lock().activating().collect();
        stuck.sort_unstable();
        let _alert = self.host.watch.alert();
        store.abort();
        rt::within(after(Some(SLACK)), store.until(|contents| contents.activations == 0)).await;
        let generation = self.host.generation();
        let names = Names::of(stuck.iter().map(|&id| generation.name(id)), ", ");
        let message = format!("the request scope gave up waiting for {} to be activated", names.or("a `service`"));
        Some(Error::new(ErrorKind::Timeout, message))
    }

    /// Disposes the instances of one layer, concurrently, and leaves `records` empty.
    pub(crate) async fn layer(self, records: &mut Records, errors: &mut Vec<Error>) {
        // All at once, so that no task sees a peer go before it has been told itself.
        records.iter().filter_map(|record| record.tasks.as_ref()).for_each(|tasks| tasks.stop.cancel());
        let mut with_steps = Records::new();
        for record in records.drain(..) {
            if record.steps() > 0 {
                with_steps.push(record);
            } else {
                let ending = self.begin(&record.label);
                errors.extend(self.release(record, ending));
            }
        }
        if !with_steps.is_empty() {
            let collect = |more| {
                errors.extend(more);
                Ok::<_, Infallible>(())
            };
            let Ok(()) = rt::concurrently(with_steps, |record| self.instance(record), collect).await;
        }
    }

    /// Stops the instance's tasks, runs its disposers last first, and drops it.
    async fn instance(mut self, mut record: Record) -> Vec<Error> {
        let mut ending = self.begin(&record.label);
        let steps = record.steps();
        if let Some(tasks) = record.tasks.take() {
            ending.errors = Box::pin(self.stop_tasks(&record.label, *tasks, steps)).await;
        }
        while let Some(disposer) = record.hooks.disposers.pop() {
            if !ending.errors.is_empty() {
                self.outcome = self.outcome.after_failure();
            }
            if let Err(error) = self.run(disposer, &record, ending.trace.as_deref()).await {
                ending.errors.push(self.attribute(record.component(), error));
            }
        }
        self.release(record, ending)
    }

    fn begin(self, label: &Label) -> Ending<'a> {
        let generation = self.host.generation();
        let descriptor = generation.descriptor(label.component);
        let is_given = generation.definition(label.component).source.is_given();
        let trace = if is_given { None } else { Trace::disposal(descriptor) };
        let reported = (self.occasion == Occasion::Shutdown).then(|| Reported::begin(self.host, label.component));
        Ending { trace, reported, errors: Vec::new() }
    }

    fn release(self, record: Record, Ending { trace, reported, mut errors }: Ending<'_>) -> Vec<Error> {
        let id = record.component();
        if let Err(panic) = record.release() {
            errors.push(self.attribute(id, Error::panicked("the `Drop`", self.host.generation().name(id), &panic)));
        }
        if let Some(trace) = trace {
            trace.end(self.host.generation().descriptor(id), "disposed");
        }
        if let Some(reported) = reported {
            self.host.status.report(id, reported.began.elapsed(), &errors, false);
        }
        errors
    }

    /// Adds the component's place to an error about it, and logs it.
    pub(crate) fn attribute(self, id: ComponentId, error: Error) -> Error {
        let generation = self.host.generation();
        let descriptor = generation.descriptor(id);
        let error = if error.path().next().is_none() { error.through(descriptor) } else { error };
        trace::failed(descriptor, &error);
        error
    }
}

/// The disposal of one instance, so far.
struct Ending<'a> {
    trace: Option<Box<Trace>>,
    reported: Option<Reported<'a>>,
    errors: Vec<Error>,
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
        Self { host, id, began: Instant::now() }
    }
}

impl Drop for Reported<'_> {
    fn drop(&mut self) {
        self.host.generation().node(self.id).end_disposal();
    }
}

/// The deadline for one step of stopping a component, of `steps` that are left in its layer.
pub(crate) fn step_deadline(host: &Host, id: ComponentId, steps: usize) -> Deadline {
    host.clock.stop_deadline(dispose_timeout(host, &host.generation(), id), steps)
}

fn dispose_timeout(host: &Host, generation: &Generation, id: ComponentId) -> Option<Duration> {
    generation.definition(id).extras().dispose_timeout.unwrap_or(host.clock.limits.dispose)
}

fn is_activating(contents: &Contents) -> bool {
    contents.activations > 0 && !contents.is_aborted()
}

/// Takes the next layer, unless work is under way that may use it.
fn take_layer(host: &Host, store: &Store, layers: &mut Layers, records: &mut Records) -> bool {
    let mut contents = store.lock();
    let is_quiet = contents.disposals == 0 && !is_activating(&contents);
    if is_quiet {
        let generation = host.generation();
        contents.take_layer(layers, generation.number, generation.plan.stop(), records);
    }
    is_quiet
}

/// With no runtime left to run disposers on, drops what is in `store`, dependents first. Gives the
/// components that had more to do than be dropped.
pub(crate) fn drop_in_order(host: &Host, store: &Store) -> Vec<ComponentId> {
    let (mut layers, mut records, mut skipped) = (Layers::default(), Records::new(), Vec::new());
    store.abort();
    loop {
        let mut contents = store.lock();
        let generation = host.generation();
        contents.take_layer(&mut layers, generation.number, generation.plan.stop(), &mut records);
        drop(contents);
        if records.is_empty() {
            skipped.dedup();
            return skipped;
        }
        skipped.extend(records.drain(..).filter(|record| record.steps() > 0).map(|record| record.component()));
    }
}
