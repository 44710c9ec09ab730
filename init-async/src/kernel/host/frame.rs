//! Knows, while user code is being polled, on whose behalf it runs.
//!
//! This is how a supplier learns which provider awaits it, and how `shutdown()` learns that it was
//! called from something that the shutdown would wait for.

use std::{
    cell::RefCell,
    pin::Pin,
    task::{Context, Poll},
};

use init_core::ComponentId;

use super::Host;
use crate::{error::Trail, kernel::store::ActivationId, rt};

/// The `service` components that are being made for one another, innermost first, since a provider
/// looked one of them up. A new instance never waits for an old one, so a loop of them shows only here.
pub(crate) type Lineage = Trail<ComponentId>;

/// Whose code is running.
#[derive(Clone, Copy)]
pub(crate) enum Actor {
    Provider(ActivationId),
    /// A task or disposer, with the id under which its waits show if anything may wait for it.
    Hook(Option<ActivationId>),
}

#[derive(Clone)]
pub(crate) struct Frame {
    /// The address of the registry's host.
    host: usize,
    actor: Actor,
    lineage: Lineage,
}

/// The innermost frame on this thread's stack, and how many there are.
struct Stack {
    top: Option<Frame>,
    depth: u32,
}

rt::thread_local!(static STACK: RefCell<Stack> = const { RefCell::new(Stack { top: None, depth: 0 }) });

/// `None` on a thread that is ending.
fn with_stack<T>(access: impl FnOnce(&mut Stack) -> T) -> Option<T> {
    STACK.try_with(|stack| access(&mut stack.borrow_mut())).ok()
}

impl Frame {
    pub(crate) fn new(host: &Host, actor: Actor, lineage: Lineage) -> Self {
        Self { host: std::ptr::from_ref(host).addr(), actor, lineage }
    }

    /// How many frames, of any registry, are on this thread's stack.
    pub(crate) fn depth() -> u32 {
        with_stack(|stack| stack.depth).unwrap_or(0)
    }

    /// Puts it on the stack until the guard is dropped, which must not be held across an await.
    pub(crate) fn enter(self) -> Entered {
        let below = with_stack(|stack| {
            stack.depth += 1;
            stack.top.replace(self)
        });
        Entered(below.flatten())
    }

    /// Puts it on the stack for each poll of `future`.
    pub(crate) fn around<F: Future>(self, future: F) -> Framed<F> {
        Framed { frame: self, future }
    }
}

/// Holds the frame to go back to.
pub(crate) struct Entered(Option<Frame>);

impl Drop for Entered {
    fn drop(&mut self) {
        with_stack(|stack| {
            stack.depth -= 1;
            stack.top = self.0.take();
        });
    }
}

pin_project_lite::pin_project! {
    pub(crate) struct Framed<F> {
        frame: Frame,
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Framed<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let _entered = this.frame.clone().enter();
        this.future.poll(cx)
    }
}

impl Host {
    fn with_own_frame<T>(&self, read: impl FnOnce(&Frame) -> Option<T>) -> Option<T> {
        let is_own = |frame: &&Frame| frame.host == std::ptr::from_ref(self).addr();
        with_stack(|stack| stack.top.as_ref().filter(is_own).and_then(read))?
    }

    /// The provider, task or disposer of this registry that is being polled.
    pub(crate) fn actor(&self) -> Option<Actor> {
        self.with_own_frame(|frame| Some(frame.actor))
    }

    /// Who is held up if what is being polled waits.
    pub(crate) fn waiter(&self) -> Option<ActivationId> {
        match self.actor()? {
            Actor::Provider(id) => Some(id),
            Actor::Hook(id) => id,
        }
    }

    /// The lineage of the activation that is being polled, if one is.
    pub(crate) fn lineage(&self) -> Option<Lineage> {
        self.with_own_frame(|frame| matches!(frame.actor, Actor::Provider(_)).then(|| frame.lineage.clone()))
    }
}
