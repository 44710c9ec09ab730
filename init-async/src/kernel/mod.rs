//! The machine that runs a plan. Everything in it is erased; the typed API is a thin layer above.
//!
//! Each part opens with an essay on its states, and uses only the parts before it in this list. `docs/architecture.md`
//! has the glossary.
//!
//! | Part | What it does |
//! |---|---|
//! | [`store`] | Holds instances. |
//! | [`generation`] | A plan, with its components' code and the store of its singletons. |
//! | [`host`] | What all work in one registry shares: the runtime, time limits, state, and who waits for whom. |
//! | [`disposal`] | Ends instances, layer by layer. |
//! | [`scope_manager`] | Says which store an instance belongs in, and knows which are open. |
//! | [`activation`] | Makes instances, and answers lookups. |
//! | [`lifecycle`] | Start, change and shutdown. |
//!
//! # Invariants
//!
//! 1. No user code runs under a lock. That includes the `Drop` of an instance. The `Hash` and `Eq` of a key are
//!    the one exception.
//! 2. A caller only waits. Work that has to wait becomes a continuation, which goes on whether or not its caller
//!    polls it.
//! 3. An instance with tasks or disposers has one record, which is always in one place: an activation, a store, the
//!    list of unowned services, or a disposal. Moving the record is what makes disposal happen once.
//! 4. An activation, and a disposal outside a scope's closing, is counted on its component's node, or is on the stack
//!    of a dependent that is counted. A shutdown or a change waits for a node's counts before it goes on to the node's
//!    dependencies. In a request scope the work is counted on the store, for the closing to wait for, and on the node
//!    only once the patrol has noticed it.
//! 5. Every future cleans up when it is dropped unfinished, since a runtime may drop it.
//! 6. Locks nest in one order: a request's, the unowned services' or the keys'; then the ledger of changes; then a
//!    store's; then the status.
//! 7. The current generation knows every component that has an instance anywhere.
//! 8. A node is shared by all generations in which its component, and all that the component holds, is the same.
//! 9. Only the change that has the turn switches the generation or takes a hold. So the holds on a node that has been
//!    replaced can only become fewer.

mod activation;
mod disposal;
mod generation;
mod host;
mod lifecycle;
mod scope_manager;
mod store;

pub(crate) use activation::{Asker, Fetch, Route, ask, begin_on_open};
pub(crate) use disposal::{make_way, out_of_time};
pub use generation::Resolved;
pub(crate) use generation::{
    Called, Definition, Found, Generation, KeyCheck, Mark, Source, mismatch,
};
pub use host::{
    ChangeKind, ChangeReport, Event, FinishedJob, JobStats, PastChange, StartReport, StartStep,
    State,
};
pub(crate) use host::{Checked, Host, Reread, Settings, Subject, Wiring, after};
pub(crate) use lifecycle::{Command, Lifecycle, change, change_from, would_restart};
pub use scope_manager::Retention;
pub(crate) use scope_manager::{
    Giving, KeyTrouble, OwnedPlace, Place, Request, ScopeManager, Use, UserKind,
};
