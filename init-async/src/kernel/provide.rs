//! Calling an activation's provider, and taking charge of how it ends.

use init_core::ComponentId;
use tracing::Span;

use super::{
    Ending, Resolved, Started, Wiring,
    activate::{Activation, Halt, Stage},
    clock::Tick,
    frame::{self, Actor},
    gather::Gather,
    recipe::Recipe,
    record::{Adoption, Record},
    resolved::Asked,
    trace::{self, Trace},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::Produced,
    unwind::{Panic, catch_panic},
    value::Value,
};

/// A run of a provider that is logged, or timed for the reports, or both.
pub(super) struct Watch {
    trace: Option<Box<Trace>>,
    began: Option<Tick>,
}

impl Watch {
    pub(super) fn span(&self) -> Option<&Span> {
        self.trace.as_ref().map(|trace| &trace.span)
    }
}

/// Returns as [`Source::start`](super::Source::start) does.
#[inline(always)]
pub(super) fn call(
    wiring: &Wiring,
    recipe: &Recipe,
    resolved: &mut Resolved<'_>,
    ending: &mut Ending,
) -> Option<Value> {
    let source = &*wiring.definitions[recipe.token as usize].source;
    catch_panic(|| source.start(resolved, ending)).unwrap_or_else(|panic| {
        ending.other = Some(Started::Ended(Err(panicked(wiring, recipe.id, &panic))));
        None
    })
}

#[cold]
pub(super) fn panicked(wiring: &Wiring, id: ComponentId, panic: &Panic) -> BoxError {
    Error::panicked("the provider", wiring.name(id), panic).into()
}

impl Activation<'_> {
    /// Calls the provider and polls it once. With `keep`, even a bare instance gets a record.
    pub(super) fn provide(&self, gather: &mut Gather, keep: bool, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        self.check_wanted()?;
        let (watch, mut ending) = (self.watch(), Ending::default());
        let value = {
            let _span = watch.as_ref().and_then(Watch::span).map(Span::enter);
            let frame = frame::enter(self.cx.core, Actor::Provider(self.attempt), self.depth + 1);
            let _descended = frame.descend(self.cx.lineage);
            let asked = Asked::by(self.cx, self.recipe, self.purpose);
            call(self.cx.wiring, self.recipe, &mut Resolved::new(&asked, gather.values()), &mut ending)
        };
        match value {
            Some(value) if ending.disposer.is_none() && !keep && self.purpose.is_none() => {
                self.time(watch);
                Ok(value)
            }
            value => self.proceed(ending.with(value), watch, keep, owned),
        }
    }

    /// Goes on from a first poll that left something to run, to log or to keep.
    pub(super) fn proceed(
        &self,
        started: Started,
        watch: Option<Watch>,
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Halt> {
        match started {
            Started::Running(future) => Err(Stage::Providing(future, watch).halt()),
            Started::Ended(ended) => Ok(self.conclude(ended, watch, keep, owned)?),
        }
    }

    /// Whether the listing and the start report will want to know how long it took.
    fn is_timed(&self) -> bool {
        self.cx.for_start || self.recipe.scope.is_singleton()
    }

    pub(super) fn watch(&self) -> Option<Watch> {
        let (trace, began) = (Trace::activation(self.descriptor()), self.is_timed().then(|| self.cx.core.clock.now()));
        (trace.is_some() || began.is_some()).then_some(Watch { trace, began })
    }

    /// Takes charge of what the provider ended with.
    #[inline(always)]
    pub(super) fn conclude(
        &self,
        ended: Result<Produced, BoxError>,
        watch: Option<Watch>,
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Error> {
        let produced = ended.map_err(|source| self.returned(source))?;
        if watch.is_some() {
            self.time(watch);
        }
        // A relay's body always has a record, by which to see when a lookup's holder lets go.
        let keep = keep || self.purpose.is_some_and(|purpose| purpose.driver.is_some());
        let adoption = Adoption { core: self.cx.core, wiring: self.cx.wiring, id: self.id, root: self.root, keep };
        adoption.adopt(produced, owned).map_err(|error| self.fault(error))
    }

    pub(super) fn time(&self, watch: Option<Watch>) {
        let Some(Watch { trace, began }) = watch else { return };
        if let Some(trace) = trace {
            trace.end(self.descriptor(), "activated");
        }
        if let Some(began) = began {
            let ended = self.cx.core.clock.now();
            self.cx.wiring.node(self.id).timing.set(began, ended);
        }
    }

    #[cold]
    fn returned(&self, source: BoxError) -> Error {
        // A failed lookup that the provider passed on with `?` keeps its kind, and its path grows.
        self.fault(source.downcast::<Error>().map_or_else(
            |source| Error::failed(ErrorKind::Provider, "the provider", self.descriptor().name(), source),
            |error| *error,
        ))
    }

    /// A failure that begins here, as opposed to one of a dependency.
    #[cold]
    pub(super) fn fault(&self, error: Error) -> Error {
        let error = error.through(self.descriptor());
        if error.component().is_none_or(|name| name == self.descriptor().name()) {
            trace::failed(self.descriptor(), &error);
        }
        if self.cx.for_start {
            self.cx.core.fail_start(self.cx.wiring, self.id, error.clone());
        }
        error
    }
}
