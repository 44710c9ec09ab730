//! Disposing records: tasks, then disposers, then the reference.

use std::{hint::cold_path, sync::Arc, time::Duration};

use init_core::{ComponentId, Scope, Tag};
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::{
    Core, Wiring,
    clock::{self, SLACK},
    frame::{self, ActivationId, Actor},
    record::Record,
    trace::{self, Trace},
    waits::{Registered, Target, runtime_gone},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    first_poll::Polled,
    instance::{Disposer, HookFuture, Hooks, Outcome},
    rt::{self, Instant},
    trail::Trail,
    unwind::{Panic, catch_panic, catch_panics},
    value::Value,
};

const ROLE: &str = "a disposer";

/// How a disposer's first poll fell short of ending well.
enum Hitch {
    Waits(HookFuture),
    Failed(Result<BoxError, Panic>),
}

impl Hitch {
    /// So that the usual result, which is none, is in a register.
    #[cold]
    fn boxed(self) -> Option<Box<Self>> {
        Some(Box::new(self))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Disposal<'a> {
    pub(super) core: &'a Arc<Core>,
    pub(super) wiring: &'a Wiring,
    pub(super) outcome: Outcome,
    /// Give each disposer a task of its own, so that one that blocks its thread holds up no other.
    pub(super) isolated: bool,
    /// The failed activation that waits for this. A hook that waits for it in turn closes a cycle.
    pub(super) waiter: Option<ActivationId>,
}

impl Disposal<'_> {
    pub(super) fn timeout(&self, id: ComponentId) -> Option<Duration> {
        self.wiring.definition(id).extras().dispose_timeout.unwrap_or(self.core.clock.limits.dispose)
    }

    /// Disposes the records of one layer, concurrently.
    pub(super) async fn layer(self, records: Vec<Record>) -> Vec<Error> {
        let (mut errors, mut waiting) = (Vec::new(), Vec::new());
        for record in records {
            if let Some(unfinished) = self.begin(record, &mut errors) {
                waiting.push(unfinished);
            }
        }
        self.finish(waiting, &mut errors).await;
        errors
    }

    pub(super) async fn finish(self, waiting: Vec<Unfinished>, errors: &mut Vec<Error>) {
        if !waiting.is_empty() {
            let mut all = rt::Concurrent::new();
            for it in waiting {
                all.add(Box::pin(self.resume(it)));
            }
            while let Some((_, mut later)) = all.next().await {
                errors.append(&mut later);
            }
        }
    }

    /// Goes as far with `record` as it can without waiting.
    pub(super) fn begin(&self, record: Record, errors: &mut Vec<Error>) -> Option<Unfinished> {
        let trace = Trace::disposal(self.wiring.descriptor(record.id));
        let it = Unfinished { record, trace, running: None, outcome: self.outcome };
        if it.record.tasks.is_some() || (self.isolated && it.record.steps() > 0) {
            return Some(it);
        }
        self.go_on(it, None, errors)
    }

    /// The same for the last of a scope's `records`. That is not moved, unless it has more to it than one
    /// disposer that ends at once.
    #[inline(always)]
    pub(super) fn begin_last(&self, records: &mut Vec<Record>, errors: &mut Vec<Error>) -> Option<Unfinished> {
        let Record { id, value, hooks, tasks, .. } = records.last_mut()?;
        if tasks.is_some() || matches!(hooks, Hooks::Several(_)) || Trace::is_logged(Scope::Request) {
            cold_path();
            return self.begin(records.pop()?, errors);
        }
        if !hooks.is_none()
            && let Some(disposer) = hooks.take_only_disposer()
            && let Some(hitch) = self.call(disposer, value.clone(), self.outcome)
        {
            let it = Unfinished { record: records.pop()?, trace: None, running: None, outcome: self.outcome };
            return self.go_on(it, Some(hitch), errors);
        }
        self.discard(*id, records.pop()?.into_value(), errors);
        None
    }

    #[inline(always)]
    fn call(&self, disposer: Disposer, value: Value, outcome: Outcome) -> Option<Box<Hitch>> {
        let _frame = frame::enter(self.core, Actor::Hook(self.waiter), frame::depth() + 1);
        let poll = || match disposer(value, outcome) {
            Polled::Ended(Ok(())) => None,
            Polled::Ended(Err(error)) => Hitch::Failed(Ok(error)).boxed(),
            Polled::Running(future) => Hitch::Waits(future).boxed(),
        };
        catch_panic(poll).unwrap_or_else(|panic| Hitch::Failed(Err(panic)).boxed())
    }

    /// Takes in the `hitch` of the disposer that was called last, and calls the others.
    fn go_on(&self, mut it: Unfinished, mut hitch: Option<Box<Hitch>>, errors: &mut Vec<Error>) -> Option<Unfinished> {
        loop {
            match hitch.map(|hitch| *hitch) {
                Some(Hitch::Waits(future)) => return Some(Unfinished { running: Some(future), ..it }),
                Some(Hitch::Failed(failure)) => {
                    let error = interpret(failure.map(Err), &it.record.name(self.wiring)).err();
                    self.report(&mut it, error, errors);
                }
                None => {}
            }
            let Some(disposer) = it.record.hooks.pop_disposer() else { break };
            let _entered = it.trace.as_ref().map(|trace| trace.span.enter());
            hitch = self.call(disposer, it.record.value.clone(), it.outcome);
        }
        self.release(it, errors);
        None
    }

    pub(super) async fn resume(self, mut it: Unfinished) -> Vec<Error> {
        let mut errors = Vec::new();
        let (name, timeout) = (it.record.name(self.wiring), self.timeout(it.record.id));
        let span = it.trace.as_ref().map_or_else(Span::none, |trace| trace.span.clone());
        let limit = |steps| self.core.clock.stop_limit(timeout, steps);
        let steps = it.record.steps();
        if let Some(tasks) = it.record.tasks.take() {
            let target = Target { activation: tasks.id, component: it.record.id, lazy: false };
            let _waiting = self.waiter.map(|waiter| Registered::new(self.core, waiter, target));
            let failures = Box::pin(tasks.stop(&name, limit(steps))).instrument(span.clone()).await;
            self.report(&mut it, failures, &mut errors);
        }
        while let Some(future) = it.next_disposer() {
            let limit = limit(it.record.steps() + 1);
            // Boxed, so that a wide layer holds these only while they run.
            let run = Box::pin(
                run(self.core.clone(), Actor::Hook(self.waiter), future, name.clone(), limit).instrument(span.clone()),
            );
            let result = if self.isolated { self.isolate(run, &name, limit).await } else { run.await };
            self.report(&mut it, result.err(), &mut errors);
        }
        self.release(it, &mut errors);
        errors
    }

    async fn isolate(
        self,
        run: impl Future<Output = Result<(), Error>> + Send + 'static,
        name: &Tag,
        limit: Option<Instant>,
    ) -> Result<(), Error> {
        let (report, done) = oneshot::channel();
        let began = Instant::now();
        self.core.spawner.spawn(Box::pin(async move { drop(report.send(run.await)) }));
        match rt::unless(done, rt::sleep_until(limit.map(|limit| limit + SLACK))).await {
            Ok(result) => result.unwrap_or_else(|_| Err(runtime_gone(name))),
            Err(()) => Err(timed_out(name, began)),
        }
    }

    fn report(self, it: &mut Unfinished, failures: impl IntoIterator<Item = Error>, errors: &mut Vec<Error>) {
        for error in failures {
            it.outcome = it.outcome.after_failure();
            errors.push(self.attribute(it.record.id, error));
        }
    }

    /// Adds the component's place to an error about it, and logs it.
    pub(super) fn attribute(self, id: ComponentId, error: Error) -> Error {
        let descriptor = self.wiring.descriptor(id);
        let error = if error.path().next().is_none() { error.through(descriptor) } else { error };
        trace::failed(descriptor, &error);
        error
    }

    /// Drops something that holds an instance of `id`.
    #[inline(always)]
    pub(super) fn discard(&self, id: ComponentId, holder: impl Sized, errors: &mut Vec<Error>) {
        if let Err(panic) = catch_panic(|| drop(holder)) {
            self.drop_panicked(id, panic, errors);
        }
    }

    #[cold]
    fn drop_panicked(&self, id: ComponentId, panic: Panic, errors: &mut Vec<Error>) {
        errors.push(self.attribute(id, Error::panicked("the `Drop`", self.wiring.name(id), &panic)));
    }

    fn release(self, Unfinished { record, trace, .. }: Unfinished, errors: &mut Vec<Error>) {
        let id = record.id;
        self.discard(id, record, errors);
        if let Some(trace) = trace {
            trace.end(self.wiring.descriptor(id), "disposed");
        }
    }
}

/// A disposal that has to wait.
pub(super) struct Unfinished {
    record: Record,
    trace: Option<Box<Trace>>,
    running: Option<HookFuture>,
    outcome: Outcome,
}

impl Unfinished {
    fn next_disposer(&mut self) -> Option<HookFuture> {
        self.running.take().or_else(|| {
            let disposer = self.record.hooks.pop_disposer()?;
            let (value, outcome) = (self.record.value.clone(), self.outcome);
            Some(Box::pin(async move { disposer(value, outcome).finish().await }))
        })
    }
}

impl Outcome {
    /// What is disposed after a failure must not take its owner's work for done.
    pub(super) fn after_failure(self) -> Self {
        if self == Self::Succeeded { Self::Failed } else { self }
    }
}

async fn run(
    core: Arc<Core>,
    actor: Actor,
    disposer: HookFuture,
    name: Tag,
    limit: Option<Instant>,
) -> Result<(), Error> {
    let began = Instant::now();
    // The catch is outermost, since dropping a disposer that timed out runs user code too.
    let result =
        catch_panics(frame::scoped(&core, actor, &Trail::EMPTY, clock::bounded(disposer, limit, ROLE, &name))).await;
    result.transpose().map_or_else(|| Err(timed_out(&name, began)), |result| interpret(result, &name))
}

fn interpret(result: Result<Result<(), BoxError>, Panic>, name: &Tag) -> Result<(), Error> {
    let returned = result.map_err(|panic| Error::panicked(ROLE, name, &panic))?;
    returned.map_err(|source| Error::failed(ErrorKind::Dispose, ROLE, name, source))
}

fn timed_out(name: &Tag, began: Instant) -> Error {
    let message = format!("{ROLE} of `{name}` timed out after {:?}", clock::rounded(began.elapsed()));
    Error::about(ErrorKind::Timeout, name, message, None)
}
