//! Calling an activation's provider, and taking charge of how it ends.

use tracing::Span;

use super::{
    Resolved, Started, Wiring,
    activate::{Activation, Halt, Stage},
    clock::Tick,
    frame::{self, Actor},
    gather::Gather,
    record::{Adoption, Record},
    trace::{self, Trace},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Produced, Raw},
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

impl Activation<'_> {
    /// Calls the provider and polls it once. With `keep`, even a bare instance gets a record.
    pub(super) fn provide(&self, gather: &mut Gather, keep: bool, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        self.check_wanted()?;
        let (watch, mut other) = (self.watch(), None);
        let bare = {
            let _span = watch.as_ref().and_then(Watch::span).map(Span::enter);
            let frame = self.enter();
            let _descended = frame.descend(self.cx.lineage);
            self.call(self.cx.wiring, &mut Resolved::for_component(self, gather.values()), &mut other)
        };
        match bare {
            Some(value) if !keep && self.purpose.is_none() => {
                self.time(watch);
                Ok(value)
            }
            bare => self.proceed(bare, other, watch, keep, owned),
        }
    }

    #[inline(always)]
    pub(super) fn enter(&self) -> frame::Entered {
        frame::enter(self.cx.core, Actor::Provider(self.attempt), self.depth + 1)
    }

    /// Returns as [`Source::start`](super::Source::start) does.
    #[inline(always)]
    pub(super) fn call(
        &self,
        wiring: &Wiring,
        resolved: &mut Resolved<'_>,
        other: &mut Option<Started>,
    ) -> Option<Value> {
        let source = &*wiring.definitions[self.recipe.token as usize].source;
        catch_panic(|| source.start(resolved, other)).unwrap_or_else(|panic| {
            *other = Some(Started::Ended(Err(self.panicked(&panic).into())));
            None
        })
    }

    /// Goes on from a first poll that left something to run, to log or to keep.
    #[inline(never)]
    pub(super) fn proceed(
        &self,
        bare: Option<Value>,
        other: Option<Started>,
        watch: Option<Watch>,
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Halt> {
        let ended = match other {
            Some(Started::Running(future)) => return Err(Stage::Providing(future, watch).halt()),
            Some(Started::Ended(ended)) => ended,
            None => Ok(bare.map_or(Produced::NOTHING, |value| Produced::One(Raw::bare(value)))),
        };
        Ok(self.conclude(ended, watch, keep, owned)?)
    }

    /// Whether the listing and the start report will want to know how long it took.
    fn is_timed(&self) -> bool {
        self.cx.for_start || self.recipe.scope.is_singleton()
    }

    #[cold]
    pub(super) fn panicked(&self, panic: &Panic) -> Error {
        Error::panicked("the provider", self.descriptor().name(), panic)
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
