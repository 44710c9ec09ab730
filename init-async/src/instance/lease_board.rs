//! Where the leases of running instances are shown, for listings and health.

use std::{fmt, sync::Arc};

use init_core::Tag;
use slab::Slab;

use crate::{error::Error, rt::Mutex};

/// The lease of a component that runs [on one replica](crate::Component::on_one_replica), as this process knows it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LeaseInfo {
    /// Its name in the store.
    pub name: String,
    /// Who holds it.
    pub state: LeaseState,
    /// What went wrong, if the last request to the store failed or the lease has just been lost.
    pub trouble: Option<Error>,
}

/// Who holds a lease.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LeaseState {
    /// This process does not, and the store has not said who does.
    Unknown,
    /// This process does.
    Held {
        /// The [number](crate::Holding::number) of the holding.
        number: i64,
    },
    /// Another did, when the store was last asked.
    HeldElsewhere {
        /// Its host name if it knows that, its process id and a random part, with slashes between.
        holder: String,
    },
}

impl fmt::Display for LeaseState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => write!(f, "not held"),
            Self::Held { number } => write!(f, "held as number {number}"),
            Self::HeldElsewhere { holder } => write!(f, "held by {holder:?}"),
        }
    }
}

/// The leases of one registered component. It has several if it is driven, each under the name of its copy.
#[derive(Default)]
pub(crate) struct LeaseBoard(Mutex<Slab<(Tag, LeaseInfo)>>);

/// Shows one lease for as long as it lives.
pub(crate) struct LeaseEntry {
    board: Arc<LeaseBoard>,
    key: usize,
}

impl LeaseBoard {
    pub(crate) fn enter(self: Arc<Self>, component: &Tag, name: &str) -> LeaseEntry {
        let info = LeaseInfo {
            name: name.into(),
            state: LeaseState::Unknown,
            trouble: None,
        };
        let key = self.0.lock().insert((component.clone(), info));
        LeaseEntry { board: self, key }
    }

    pub(crate) fn of(&self, component: &Tag) -> Vec<LeaseInfo> {
        let entries = self.0.lock();
        let own = entries.iter().filter(|(_, (name, _))| name == component);
        own.map(|(_, (_, info))| info.clone()).collect()
    }
}

impl LeaseEntry {
    /// For an answer of the store, which ends any trouble.
    pub(crate) fn set(&self, state: LeaseState) {
        self.set_state(state);
        let _dropped_outside_the_lock = self.board.0.lock()[self.key].1.trouble.take();
    }

    pub(crate) fn set_state(&self, state: LeaseState) {
        self.board.0.lock()[self.key].1.state = state;
    }

    /// Returns the trouble that it had.
    pub(crate) fn set_trouble(&self, error: Error) -> Option<Error> {
        self.board.0.lock()[self.key].1.trouble.replace(error)
    }
}

impl Drop for LeaseEntry {
    fn drop(&mut self) {
        let _dropped_outside_the_lock = self.board.0.lock().remove(self.key);
    }
}
