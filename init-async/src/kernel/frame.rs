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

#[derive(Clone, Copy)]
struct Frame {
    /// The address of the registry's core, or 0 outside all of them.
    core: usize,
    waiter: Option<ActivationId>,
    /// The depth and the two flags. In one word, since copying a struct with padding just after
    /// writing it stalls the processor for as long as a whole activation takes.
    state: u64,
}

const IS_PROVIDER: u64 = 1 << 32;
const HAS_LINEAGE: u64 = 1 << 33;

thread_local! {
    static FRAME: Cell<Frame> = const { Cell::new(Frame { core: 0, waiter: None, state: 0 }) };
    static LINEAGE: RefCell<Lineage> = const { RefCell::new(Trail::EMPTY) };
    static LAST_ID: Cell<u64> = const { Cell::new(0) };
}

impl ActivationId {
    pub(super) const MIN: Self = Self(NonZeroU64::MIN);
    pub(super) const MAX: Self = Self(NonZeroU64::MAX);

    /// Threads take ids in blocks, so that the common case touches nothing shared.
    #[inline]
    pub(super) fn next() -> Self {
        const BLOCK: u64 = 1 << 20;
        static BLOCKS: AtomicU64 = AtomicU64::new(0);
        LAST_ID.with(|last| {
            let base = if last.get() % BLOCK == 0 { BLOCKS.fetch_add(BLOCK, Ordering::Relaxed) } else { last.get() };
            last.set(base + 1);
            Self(NonZeroU64::MIN.saturating_add(base))
        })
    }
}

#[inline]
fn current(core: &Core) -> Option<Frame> {
    Some(FRAME.with(Cell::get)).filter(|frame| frame.core == std::ptr::from_ref(core).addr())
}

/// Whether a provider, task or disposer of this registry is being polled.
pub(super) fn is_inside(core: &Core) -> bool {
    current(core).is_some()
}

/// The activation of this registry that is being polled.
#[inline]
pub(super) fn activation(core: &Core) -> Option<ActivationId> {
    current(core).filter(|frame| frame.state & IS_PROVIDER != 0)?.waiter
}

/// Who is held up if what is being polled waits.
pub(super) fn waiter(core: &Core) -> Option<ActivationId> {
    current(core)?.waiter
}

/// How many activations are on this stack.
#[inline]
pub(super) fn depth() -> u32 {
    FRAME.with(Cell::get).state as u32
}

pub(super) fn lineage() -> Lineage {
    if FRAME.with(Cell::get).state & HAS_LINEAGE != 0 { LINEAGE.with(|it| it.borrow().clone()) } else { Trail::EMPTY }
}

/// Runs `run` on behalf of `actor`.
#[inline]
pub(super) fn enter<T>(core: &Core, actor: Actor, depth: u32, lineage: &Lineage, run: impl FnOnce() -> T) -> T {
    struct Restore(Frame, Option<Lineage>);

    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            FRAME.with(|it| it.set(self.0));
            if let Some(outer) = self.1.take() {
                LINEAGE.with(|it| it.replace(outer));
            }
        }
    }

    let has_lineage = !lineage.is_empty();
    let (waiter, role) = match actor {
        Actor::Provider(id) => (Some(id), IS_PROVIDER),
        Actor::Hook(id) => (id, 0),
    };
    let state = u64::from(depth) | role | if has_lineage { HAS_LINEAGE } else { 0 };
    let frame = Frame { core: std::ptr::from_ref(core).addr(), waiter, state };
    let _restore = Restore(
        FRAME.with(|it| it.replace(frame)),
        has_lineage.then(|| LINEAGE.with(|it| it.replace(lineage.clone()))),
    );
    run()
}

/// Polls `future` as [`enter`] runs a closure.
pub(super) async fn scoped<T>(core: &Core, actor: Actor, lineage: &Lineage, future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    std::future::poll_fn(|cx| enter(core, actor, depth() + 1, lineage, || future.as_mut().poll(cx))).await
}
