//! Knows, while user code is being polled, on whose behalf it runs.
//!
//! This is how a supplier learns which provider awaits it, and how `shutdown()` learns that it was
//! called from something that the shutdown would wait for.

use std::{
    cell::{Cell, RefCell},
    num::NonZeroU64,
    sync::atomic::{AtomicU64, Ordering},
};

use init_core::ComponentId;

use super::Core;
use crate::{rt::thread_local, trail::Trail};

/// One attempt to build one instance or, in the graph of waits, the tasks of one instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ActivationId(NonZeroU64);

/// The `service` components that are being built for one another, innermost first, since one of
/// them was asked for lazily by a provider. New instances never wait for old ones, so a loop of
/// them shows only here.
pub(super) type Lineage = Trail<ComponentId>;

/// Whose code is running.
#[derive(Clone, Copy)]
pub(super) enum Actor {
    Provider(ActivationId),
    /// A task or disposer, with the id under which its waits show if anything may wait for it.
    Hook(Option<ActivationId>),
}

/// Each part is a word in a cell of its own. Copying them together just after writing them apart
/// would stall the processor for as long as a whole activation takes.
struct Frame {
    /// The address of the registry's core, or 0 outside all of them.
    core: Cell<usize>,
    waiter: Cell<Option<ActivationId>>,
    /// The depth and the two flags.
    state: Cell<u64>,
    /// The last id that this thread gave out.
    last_id: Cell<u64>,
}

const IS_PROVIDER: u64 = 1 << 32;
const HAS_LINEAGE: u64 = 1 << 33;

thread_local! {
    static FRAME: Frame = const { Frame { core: Cell::new(0), waiter: Cell::new(None), state: Cell::new(0), last_id: Cell::new(0) } };
    static LINEAGE: RefCell<Lineage> = const { RefCell::new(Trail::EMPTY) };
}

/// Unlike `with`, `try_with` is always inlined, and then this is a plain memory access.
#[inline(always)]
fn with_frame<T>(access: impl FnOnce(&Frame) -> T) -> T {
    FRAME.try_with(access).expect("a thread-local with no destructor is always there")
}

impl ActivationId {
    /// Threads take ids in blocks, so that the common case touches nothing shared.
    #[inline]
    pub(super) fn next() -> Self {
        const BLOCK: u64 = 1 << 20;
        static BLOCKS: AtomicU64 = AtomicU64::new(0);
        with_frame(|Frame { last_id: last, .. }| {
            let base = if last.get() % BLOCK == 0 { BLOCKS.fetch_add(BLOCK, Ordering::Relaxed) } else { last.get() };
            last.set(base + 1);
            Self(NonZeroU64::MIN | (base << 7))
        })
    }

    /// A further id for each `number` below 64, which anyone who knows this one can work out.
    #[inline]
    pub(super) fn part(self, number: u8) -> Self {
        Self(self.0 | (u64::from(number) << 1))
    }
}

#[inline]
fn state() -> u64 {
    with_frame(|it| it.state.get())
}

/// Whether a provider, task or disposer of this registry is being polled.
#[inline]
pub(super) fn is_inside(core: &Core) -> bool {
    with_frame(|it| it.core.get()) == std::ptr::from_ref(core).addr()
}

/// The activation of this registry that is being polled.
#[inline]
pub(super) fn activation(core: &Core) -> Option<ActivationId> {
    if state() & IS_PROVIDER == 0 { None } else { waiter(core) }
}

/// Who is held up if what is being polled waits.
#[inline]
pub(super) fn waiter(core: &Core) -> Option<ActivationId> {
    if is_inside(core) { with_frame(|it| it.waiter.get()) } else { None }
}

/// How many activations are on this stack.
#[inline]
pub(super) fn depth() -> u32 {
    state() as u32
}

pub(super) fn lineage() -> Lineage {
    if state() & HAS_LINEAGE != 0 { LINEAGE.with(|it| it.borrow().clone()) } else { Trail::EMPTY }
}

/// While this lives, the thread runs on someone's behalf. It holds what to go back to.
pub(super) struct Entered {
    core: usize,
    waiter: Option<ActivationId>,
    state: u64,
}

/// Runs what follows on behalf of `actor`, with no lineage. The guard must not be held across an await.
#[inline(always)]
pub(super) fn enter(core: &Core, actor: Actor, depth: u32) -> Entered {
    let (waiter, role) = match actor {
        Actor::Provider(id) => (Some(id), IS_PROVIDER),
        Actor::Hook(id) => (id, 0),
    };
    with_frame(|it| Entered {
        core: it.core.replace(std::ptr::from_ref(core).addr()),
        waiter: it.waiter.replace(waiter),
        state: it.state.replace(u64::from(depth) | role),
    })
}

impl Drop for Entered {
    #[inline(always)]
    fn drop(&mut self) {
        with_frame(|it| {
            it.core.set(self.core);
            it.waiter.set(self.waiter);
            it.state.set(self.state);
        });
    }
}

/// Holds the lineage to go back to.
pub(super) struct Descended(Lineage);

impl Entered {
    /// Gives the frame a lineage.
    #[inline]
    pub(super) fn descend(&self, lineage: &Lineage) -> Option<Descended> {
        if lineage.is_empty() {
            return None;
        }
        with_frame(|it| it.state.set(it.state.get() | HAS_LINEAGE));
        Some(Descended(LINEAGE.with(|it| it.replace(lineage.clone()))))
    }
}

impl Drop for Descended {
    fn drop(&mut self) {
        LINEAGE.with(|it| std::mem::swap(&mut *it.borrow_mut(), &mut self.0));
    }
}

/// Polls `future` on behalf of `actor`.
pub(super) async fn scoped<T>(core: &Core, actor: Actor, lineage: &Lineage, future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    std::future::poll_fn(|cx| {
        let entered = enter(core, actor, depth() + 1);
        let _descended = entered.descend(lineage);
        future.as_mut().poll(cx)
    })
    .await
}
