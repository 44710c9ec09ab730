//! The time after a switch, in which the old instances go as their users end.
//!
//! | When | What happens |
//! |---|---|
//! | At the switch | Tasks that open request scopes are told to stop. |
//! | When nobody holds a node | Its tasks are told to stop and awaited, and it is disposed. |
//! | At the dispose timeout | The tasks of the nodes that are left are told to stop, so that their successors can begin. |
//! | At the retire timeout | The requests that still keep a node are cut, and the tasks that were told are aborted. |
//! | At a shutdown | All that is left has the dispose timeout. |

use std::{collections::BTreeSet, future::pending, sync::Arc};

use futures_util::{FutureExt, future::join};
use init_core::{ComponentId, Names, Scope};
use rustc_hash::FxHashSet;
use tokio_util::sync::CancellationToken;

use super::{draft::Draft, reach::Fate, teardown::Teardown};
use crate::{
    error::Error,
    instance::Outcome,
    kernel::{
        activation::Asker,
        disposal::Occasion,
        generation::{Closure, Hold, Leaving, Mark},
        host::{after, earliest},
        scope_manager::{KeyStore, Place, Request, ScopeManager, all_released},
    },
    rt::{self, Mutex},
};

/// It is among the ledger's retirements until it is dropped.
pub(super) struct Retirement {
    manager: Arc<ScopeManager>,
    leaving: Arc<Leaving>,
    /// The requests that have kept the old instances.
    keepers: Vec<Arc<Request>>,
    /// The components that leave or are spent, each with what it holds.
    nodes: Vec<(ComponentId, Vec<Hold>)>,
    /// Those that had no instance at the switch.
    were_idle: BTreeSet<ComponentId>,
    /// Those that are not gone yet.
    left: Mutex<BTreeSet<ComponentId>>,
}

impl Retirement {
    /// This takes holds, so it must be called in the change's turn.
    pub(super) fn new(
        manager: &Arc<ScopeManager>,
        draft: &Draft,
        leaving: Arc<Leaving>,
        keepers: Vec<Arc<Request>>,
    ) -> Self {
        debug_assert!(manager.host.changes.lock().is_changing);
        let ids = leaving.ids.iter().copied();
        let nodes = ids.clone().chain(draft.with_fate(Fate::Spent));
        Self {
            manager: manager.clone(),
            keepers,
            nodes: nodes.map(|id| (id, leaving.holds_of(id))).collect(),
            were_idle: ids
                .clone()
                .filter(|&id| !draft.reach.was_active(id))
                .collect(),
            left: Mutex::new(ids.collect()),
            leaving,
        }
    }

    /// Gives the errors of the old instances' tasks and disposers.
    pub(super) async fn run(mut self) -> Vec<Error> {
        let nodes = std::mem::take(&mut self.nodes);
        let teardown = Teardown::new(
            &self.manager,
            &self.leaving,
            Closure::Superseded,
            Outcome::Succeeded,
            Occasion::Retirement,
        );
        teardown.tell_openers();
        let nodes_gone = CancellationToken::new();
        let nodes = rt::in_order(nodes, |(id, holds)| self.retire_node(&teardown, id, holds));
        let nodes = nodes.inspect(|_| nodes_gone.cancel());
        // A key's disposal is awaited even if a node has given up on it, since it holds records that nobody else has.
        let all = join(nodes, self.retire_keys(&teardown, &nodes_gone));
        let (of_nodes, of_keys) = rt::either(all, self.keep_limits().then(|()| pending())).await;
        [of_nodes, of_keys].concat().concat()
    }

    async fn retire_node(
        &self,
        teardown: &Teardown<'_>,
        id: ComponentId,
        holds: Vec<Hold>,
    ) -> Vec<Error> {
        let torn = teardown.node(id, holds).await;
        self.left.lock().remove(&id);
        if !torn.singletons.is_empty() && self.were_idle.contains(&id) {
            self.activate_successor(id);
        }
        torn.errors
    }

    /// For a singleton that an old request activated after the switch. What runs is to go on running.
    fn activate_successor(&self, id: ComponentId) {
        let host = &self.manager.host;
        let current = Arc::clone(&host.generation());
        if current.descriptor(id).scope().is_singleton() && !host.status.is_stopping() {
            let asker = Asker::new(Place::Registry(&self.manager), &current);
            drop(asker.activate(id).now_or_never());
        }
    }

    /// Lets the old instances of each key go as soon as no keeper can use them, whatever those of other keys do.
    async fn retire_keys(
        &self,
        teardown: &Teardown<'_>,
        nodes_gone: &CancellationToken,
    ) -> Vec<Vec<Error>> {
        if self
            .leaving
            .components()
            .all(|it| it.descriptor.scope() != Scope::Keyed)
        {
            return Vec::new();
        }
        let keys = self.keys_with_old_instances();
        let retire = |key: Arc<KeyStore>| async move {
            let unused = async {
                for keeper in &self.keepers {
                    if keeper
                        .key_store(key.ty)
                        .is_none_or(|its| Arc::ptr_eq(&its, &key))
                    {
                        keeper.released().await;
                    }
                }
            };
            match rt::unless(nodes_gone.cancelled(), unused).await {
                Ok(()) => Vec::new(),
                Err(()) => teardown.key(&key).await,
            }
        };
        // A keeper may yet make old instances for other keys.
        let known: FxHashSet<_> = keys.iter().map(|key| (key.ty, key.serial)).collect();
        let latecomers = async {
            rt::either(
                nodes_gone.cancelled(),
                all_released(&self.keepers, None).map(drop),
            )
            .await;
            let mut later = self.keys_with_old_instances();
            later.retain(|key| !known.contains(&(key.ty, key.serial)));
            rt::in_order(later, retire).await
        };
        let (first, later) = join(rt::in_order(keys, retire), latecomers).await;
        [first, later].concat()
    }

    fn keys_with_old_instances(&self) -> Vec<Arc<KeyStore>> {
        let mut keys = self.manager.key_stores();
        keys.retain(|key| key.store.lock().slots().any(|slot| self.leaving.has(slot)));
        keys
    }

    async fn keep_limits(&self) {
        let host = &self.manager.host;
        let limit = after(host.clock.limits.retire());
        let tell_tasks = earliest(after(host.clock.limits.dispose), limit);
        let time_passes = async {
            if tell_tasks != limit {
                rt::sleep_until(tell_tasks).await;
                self.leaving.mark(Mark::TasksTold);
                let is_active = |id: &&ComponentId| {
                    self.leaving
                        .generation
                        .component(**id)
                        .singleton()
                        .is_some()
                };
                self.were_idle
                    .iter()
                    .filter(is_active)
                    .for_each(|&id| self.activate_successor(id));
            }
            rt::sleep_until(limit).await;
        };
        if rt::unless(time_passes, host.changes.frozen())
            .await
            .is_err()
        {
            self.leaving.mark(Mark::Hurried);
            if all_released(
                &self.keepers_left(),
                earliest(limit, self.manager.drain_limit()),
            )
            .await
            {
                return;
            }
            report!(warn, "closing the request scopes that are still open");
        } else {
            self.warn_of_limit();
            [Mark::OutOfTime, Mark::TasksTold, Mark::Hurried]
                .into_iter()
                .for_each(|mark| self.leaving.mark(mark));
        }
        self.manager.cut(&self.keepers_left()).await;
    }

    fn keepers_left(&self) -> Vec<Arc<Request>> {
        let keepers = self
            .keepers
            .iter()
            .filter(|request| request.keeps(|slot| self.leaving.has(slot)));
        keepers.cloned().collect()
    }

    fn warn_of_limit(&self) {
        let generation = &self.leaving.generation;
        let mut left = self.left.lock().clone();
        left.retain(|&id| {
            !matches!(
                generation.descriptor(id).scope(),
                Scope::Request | Scope::Service
            )
        });
        if left.is_empty() {
            left = self.left.lock().clone();
        }
        let names = Names::of(left.iter().map(|&id| generation.name(id)), ", ");
        let timeout = self.manager.host.clock.limits.retire().unwrap_or_default();
        report!(
            warn,
            "ending all that still uses the replaced {names} after {timeout:?}; `retire_timeout` sets this limit"
        );
    }
}

impl Drop for Retirement {
    fn drop(&mut self) {
        let is_other = |other: &Arc<Leaving>| !Arc::ptr_eq(other, &self.leaving);
        self.manager.host.changes.lock().leaving.retain(is_other);
    }
}
