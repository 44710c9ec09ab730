//! Knows, while user code is being polled, on whose behalf it runs.
//!
//! This is how a supplier learns which provider awaits it, and how `shutdown()` learns that it was
//! called from something that the shutdown would wait for.

use std::{
    cell::{Cell, RefCell},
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
    /// A disposer that a change runs. With the owner of its instance, it holds up only a change that stops that.
    Retiring(Option<ComponentId>),
}

#[derive(Clone, Copy)]
pub(crate) struct Frame {
    /// The address of the registry's host.
    host: usize,
    actor: Actor,
    /// For a provider, that of the generation which it runs under.
    ordinal: u32,
}

/// The innermost frame on this thread's stack.
#[derive(Clone, Copy)]
struct Top {
    frame: Frame,
    /// How many frames there are.
    depth: u32,
    /// Where on the stack the outermost frame is.
    base: usize,
    /// Whether [`LINEAGE`] is this frame's. Few have one.
    has_lineage: bool,
}

/// Activations nest on one stack at most this deep, and only until they have taken this much of it. In a debug
/// build a provider's future is copied several times on its way to the heap, so a few large ones can fill a stack.
const MOST_NESTED: u32 = 16;
const MOST_STACK: usize = 256 * 1024;

const NO_FRAME: Top = Top {
    frame: Frame {
        host: 0,
        actor: Actor::Hook(None),
        ordinal: 0,
    },
    depth: 0,
    base: 0,
    has_lineage: false,
};

rt::thread_local!(static TOP: Cell<Top> = const { Cell::new(NO_FRAME) });
rt::thread_local!(static LINEAGE: RefCell<Lineage> = const { RefCell::new(Lineage::EMPTY) });

impl Frame {
    #[inline]
    pub(crate) fn new(host: &Host, actor: Actor) -> Self {
        Self {
            host: std::ptr::from_ref(host).addr(),
            actor,
            ordinal: 0,
        }
    }

    #[inline]
    pub(crate) fn under(self, ordinal: u32) -> Self {
        Self { ordinal, ..self }
    }

    /// Whether the innermost frame, of any registry, has a lineage.
    #[inline]
    pub(crate) fn has_lineage() -> bool {
        TOP.with(|top| top.get().has_lineage)
    }

    /// Puts it on the stack until the guard is dropped, which must not be held across an await.
    #[inline]
    pub(crate) fn enter(self, lineage: &Lineage) -> Entered {
        let lineage_below = if lineage.is_empty() {
            None
        } else {
            swap_lineage(lineage.clone()).map(LineageBelow)
        };
        let has_lineage = lineage_below.is_some();
        let below = TOP.with(Cell::get);
        let base = if below.depth == 0 {
            stack_position()
        } else {
            below.base
        };
        TOP.with(|top| {
            top.set(Top {
                frame: self,
                depth: below.depth + 1,
                base,
                has_lineage,
            })
        });
        Entered {
            below,
            _lineage_below: lineage_below,
        }
    }

    /// Puts it on the stack for each poll of a task or disposer.
    pub(crate) fn around<F: Future>(self, future: F) -> Framed<F> {
        Framed {
            frame: self,
            future,
        }
    }
}

#[inline]
fn stack_position() -> usize {
    let local = 0_u8;
    std::ptr::from_ref(&local).addr()
}

/// `None` on a thread that is ending.
fn swap_lineage(lineage: Lineage) -> Option<Lineage> {
    LINEAGE.try_with(|current| current.replace(lineage)).ok()
}

/// Holds what to go back to.
pub(crate) struct Entered {
    below: Top,
    _lineage_below: Option<LineageBelow>,
}

impl Entered {
    /// Whether so many frames, of any registry, are on this thread's stack that the activation must begin on another.
    #[inline]
    pub(crate) fn is_too_deep(&self) -> bool {
        let Top { depth, base, .. } = self.below;
        depth >= MOST_NESTED || (depth > 0 && base.abs_diff(stack_position()) > MOST_STACK)
    }
}

impl Drop for Entered {
    #[inline]
    fn drop(&mut self) {
        TOP.with(|top| top.set(self.below));
    }
}

struct LineageBelow(Lineage);

impl Drop for LineageBelow {
    fn drop(&mut self) {
        swap_lineage(std::mem::replace(&mut self.0, Lineage::EMPTY));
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
        let _entered = this.frame.enter(&Lineage::EMPTY);
        this.future.poll(cx)
    }
}

impl Host {
    #[inline]
    fn own_top(&self) -> Option<Top> {
        Some(TOP.with(Cell::get)).filter(|top| top.frame.host == std::ptr::from_ref(self).addr())
    }

    /// The provider, task or disposer of this registry that is being polled.
    pub(crate) fn actor(&self) -> Option<Actor> {
        self.own_top().map(|top| top.frame.actor)
    }

    #[inline]
    pub(super) fn provider_ordinal(&self) -> Option<u32> {
        self.own_top()
            .filter(|top| matches!(top.frame.actor, Actor::Provider(_)))
            .map(|top| top.frame.ordinal)
    }

    /// The lineage of the activation that is being polled, if one is.
    #[inline]
    pub(crate) fn lineage(&self) -> Option<Lineage> {
        let top = self
            .own_top()
            .filter(|top| matches!(top.frame.actor, Actor::Provider(_)))?;
        Some(if top.has_lineage {
            LINEAGE.with(|lineage| lineage.borrow().clone())
        } else {
            Lineage::EMPTY
        })
    }
}
