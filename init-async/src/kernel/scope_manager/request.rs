//! One request scope: its store, and the handles and guards that keep it open.

use std::sync::{
    Arc,
    atomic::Ordering::{AcqRel, Acquire, Relaxed, Release},
};

use init_core::{ComponentId, Link, Scope, TypeKey};
use tokio::sync::Notify;

use tokio_util::sync::CancellationToken;

use super::{ScopeManager, UserKind, usage::Usage};
use crate::{
    error::{Error, ErrorKind},
    instance::{Outcome, Value},
    kernel::{
        generation::Generation,
        store::{ActivationId, Made, Store},
    },
    rt::{self, AtomicBool, AtomicUsize, Mutex, MutexGuard},
};

pub(crate) struct Request {
    pub(crate) manager: Arc<ScopeManager>,
    pub(super) store: Store,
    pub(crate) kind: UserKind,
    /// Whether it has kept an old generation through a change. Written under the lock of `life`.
    pub(super) is_behind: AtomicBool,
    /// The component whose `Lookup` opened it.
    pub(crate) opener: Option<ComponentId>,
    /// Orders the scopes that one thread opened.
    pub(crate) serial: ActivationId,
    /// Users' handles. The last one to go closes the scope.
    handles: AtomicUsize,
    /// Cleared, under the lock of `life`, when disposal begins. From then on only the scope's own
    /// components may look things up.
    is_open: AtomicBool,
    /// Whether the patrol has noticed the continuation that disposes its instances.
    pub(super) is_noticed: AtomicBool,
    pub(super) life: Mutex<Life>,
    pub(super) life_changed: Notify,
}

#[derive(Default)]
pub(super) struct Life {
    /// Guards that keep it open.
    pub(super) guards: usize,
    /// What the first call to close asked for.
    pub(super) outcome: Option<Outcome>,
    /// Whether the caller who began the closing still waits for it. If not, a shutdown reports its errors.
    pub(super) is_awaited: bool,
    /// Whether there has been a `finish` or an [`Unawaited`], whose errors decide how the scope closes.
    pub(super) has_side_work: bool,
    /// The components for which there has been an [`Unawaited`].
    unawaited: Vec<ComponentId>,
    pub(super) is_closed: bool,
    pub(super) errors: Vec<Error>,
    pub(super) usage: Usage,
    /// How many [`Use`](super::Use)s there are.
    pub(super) uses: usize,
    pub(super) is_released: bool,
    pub(super) replaced: Option<CancellationToken>,
    pub(super) is_cut: bool,
    pub(super) has_cut_listener: bool,
    /// Whether anybody waits for `life_changed`.
    pub(super) has_waiter: bool,
}

/// The making of a component that nobody waits for. The closing does, as for a disposal, and reports its error.
pub(crate) struct Unawaited(Arc<Request>);

impl Unawaited {
    pub(crate) fn end(self, result: Result<(), Error>) {
        self.0.life.lock().errors.extend(result.err());
    }
}

impl Drop for Unawaited {
    fn drop(&mut self) {
        self.0.store.end_disposal();
    }
}

/// Whether a given value may take the place of an earlier one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Giving {
    Once,
    /// It may, unless a key has been taken from the earlier one.
    Anew,
    /// It is equal to the key that was taken.
    SameKey,
}

/// Whether what `giver` gives changes with the component `given`. A `service` is made anew each time.
fn comes_from(generation: &Generation, giver: ComponentId, given: ComponentId) -> bool {
    let mut left = vec![giver];
    let mut seen = rustc_hash::FxHashSet::default();
    while let Some(id) = left.pop() {
        if id == given {
            return true;
        } else if generation.descriptor(id).scope() == Scope::Service && seen.insert(id) {
            left.extend(
                generation
                    .component(id)
                    .links
                    .iter()
                    .flat_map(Link::targets),
            );
        }
    }
    false
}

pub(crate) fn scope_closed() -> Error {
    Error::new(ErrorKind::ScopeClosed, "the request scope is closed")
}

impl Request {
    #[inline]
    pub(super) fn new(
        manager: Arc<ScopeManager>,
        kind: UserKind,
        opener: Option<ComponentId>,
    ) -> Self {
        let is_scope = kind == UserKind::Scope;
        let life = Life {
            outcome: (!is_scope).then_some(Outcome::Succeeded),
            is_closed: !is_scope,
            ..Life::default()
        };
        Self {
            manager,
            store: Store::default(),
            kind,
            is_behind: AtomicBool::new(false),
            opener,
            serial: ActivationId::next(),
            handles: AtomicUsize::new(1),
            is_open: AtomicBool::new(is_scope),
            is_noticed: AtomicBool::new(false),
            life: Mutex::new(life),
            life_changed: Notify::new(),
        }
    }

    /// Changes its life, and wakes whoever waits for that.
    pub(super) fn update(&self, change: impl FnOnce(&mut Life)) {
        let mut life = self.life.lock();
        change(&mut life);
        self.unlock(life);
    }

    /// Ends a change to its life, and wakes whoever waits for one.
    pub(super) fn unlock(&self, mut life: MutexGuard<'_, Life>) {
        let has_waiter = std::mem::take(&mut life.has_waiter);
        drop(life);
        if has_waiter {
            self.life_changed.notify_waiters();
        }
    }

    pub(super) async fn until<T>(&self, look: impl Fn(&Life) -> Option<T>) -> T {
        rt::until(&self.life_changed, || {
            let mut life = self.life.lock();
            let found = look(&life);
            life.has_waiter |= found.is_none();
            found
        })
        .await
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.is_open.load(Acquire)
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<(), Error> {
        if self.is_open() {
            Ok(())
        } else {
            Err(scope_closed())
        }
    }

    pub(super) fn seal(&self, _locked: &Life) {
        self.is_open.store(false, Release);
    }

    pub(crate) fn add_handle(&self) {
        self.handles.fetch_add(1, Relaxed);
    }

    pub(crate) fn remove_handle(self: &Arc<Self>) {
        if self.is_open() && self.handles.fetch_sub(1, AcqRel) == 1 {
            self.abandon();
        }
    }

    pub(crate) fn add_guard(&self) {
        self.life.lock().guards += 1;
    }

    pub(crate) fn remove_guard(&self) {
        self.update(|life| life.guards -= 1);
    }

    pub(crate) fn is_guarded(&self) -> bool {
        self.life.lock().guards > 0
    }

    /// What the first call to close asked for.
    pub(crate) fn outcome(&self) -> Option<Outcome> {
        self.life.lock().outcome
    }

    /// Puts a value from outside into the slot of the component that was declared for its type.
    pub(crate) fn give(&self, ty: TypeKey, value: Value, giving: Giving) -> Result<(), Error> {
        self.check_open()?;
        let generation = self.manager.host.generation();
        let is_declared = |&id: &ComponentId| {
            let descriptor = generation.descriptor(id);
            generation.definition(id).source.is_given()
                && descriptor.scope() == Scope::Request
                && descriptor.types().first() == Some(&ty)
        };
        let Some(id) = generation
            .plan
            .providers(ty)
            .iter()
            .copied()
            .find(is_declared)
        else {
            let message = format!(
                "a request scope cannot be given a `{ty}`: register `Component::given::<{ty}>()` first"
            );
            return Err(Error::new(ErrorKind::Unmatched, message));
        };
        let made = Made {
            value,
            maker: generation.descriptor(id).token(),
        };
        // Held until the value is in its slot, so that no lookup takes a key in between.
        let life = self.life.lock();
        if giving == Giving::Anew
            && life
                .usage
                .key_givers
                .iter()
                .any(|&giver| comes_from(&generation, giver, id))
        {
            drop(life);
            let message = format!(
                "this request scope has used its key, so it cannot be given another `{ty}`: open a new scope for that"
            );
            return Err(Error::about(
                ErrorKind::Duplicate,
                generation.name(id),
                message,
            ));
        }
        let mut contents = self.store.lock();
        if !contents.admits(generation.stop_order(id)) {
            drop((contents, life));
            return Err(scope_closed().through(generation.descriptor(id)));
        }
        let given = contents.give(id, made, giving != Giving::Once);
        drop((contents, life));
        given.map(drop).map_err(|_| {
            let message =
                format!("this request scope has already been given, or asked for, its `{ty}`");
            Error::about(ErrorKind::Duplicate, generation.name(id), message)
        })
    }

    /// `None` if the component is being made that way already, or the scope is closed.
    pub(crate) fn begin_unawaited(self: &Arc<Self>, id: ComponentId) -> Option<Unawaited> {
        let mut life = self.life.lock();
        (self.is_open() && !life.unawaited.contains(&id)).then(|| {
            life.unawaited.push(id);
            life.has_side_work = true;
            self.store.lock().disposals += 1;
            Unawaited(self.clone())
        })
    }

    pub(crate) fn has_disposers(&self) -> bool {
        self.store.lock().records().any(|record| record.steps() > 0)
    }

    pub(crate) fn activating(&self) -> Vec<ComponentId> {
        self.store.lock().activating().collect()
    }

    /// Whether it may still have an instance of a component that a shutdown has closed.
    pub(crate) fn holds_closed(&self, generation: &Generation) -> bool {
        if self.life.lock().is_closed {
            return false;
        }
        let contents = self.store.lock();
        // What is being disposed is no longer in the store.
        !self.is_open()
            || contents.disposals > 0
            || contents
                .active()
                .chain(contents.activating())
                .any(|id| generation.node(id).is_closed())
    }
}
