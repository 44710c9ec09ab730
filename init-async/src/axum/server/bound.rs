//! Passing listening sockets from the servers that a change ends to those that it makes.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use crate::Lookup;

/// One server's hold on a listening socket, which it keeps for as long as it accepts.
pub(super) struct Bound<S> {
    /// The address, as it was asked for.
    pub(super) name: String,
    pub(super) socket: Arc<S>,
    /// The servers that have taken its place. One that a failed change has discarded no longer counts.
    heirs: Mutex<Vec<Weak<Self>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<S: Send + Sync + 'static> Bound<S> {
    /// Takes the place of the outgoing servers whose sockets are `in_the_way`, if there are any. `open` is given
    /// those sockets, and returns one of them or a new one.
    ///
    /// Fails as `AddrInUse` if another new server has taken that place first.
    pub(super) fn take_over(
        lookup: &Lookup,
        name: &str,
        in_the_way: impl Fn(&S) -> bool,
        open: impl FnOnce(&[Arc<S>]) -> io::Result<Arc<S>>,
    ) -> io::Result<Arc<Self>> {
        // The providers of one change run at the same time, and may want the same address.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _guard = lock(&ONE_AT_A_TIME);

        let mut outgoing = lookup.left_behind::<Self>();
        outgoing.retain(|old| in_the_way(&old.socket));
        let is_rival = |heir: Arc<Self>| {
            in_the_way(&heir.socket) && !outgoing.iter().any(|old| Arc::ptr_eq(old, &heir))
        };
        let is_taken = |old: &Arc<Self>| {
            lock(&old.heirs)
                .iter()
                .filter_map(Weak::upgrade)
                .any(is_rival)
        };
        if outgoing.iter().any(is_taken) {
            return Err(io::ErrorKind::AddrInUse.into());
        }

        let sockets: Vec<_> = outgoing.iter().map(|old| old.socket.clone()).collect();
        let bound = Arc::new(Self {
            name: name.into(),
            socket: open(&sockets)?,
            heirs: Mutex::default(),
        });
        for old in &outgoing {
            let mut heirs = lock(&old.heirs);
            heirs.retain(|heir| heir.strong_count() > 0);
            heirs.push(Arc::downgrade(&bound));
        }
        lookup.hand_down(&bound);
        lookup.leave_behind(&bound);
        Ok(bound)
    }
}
