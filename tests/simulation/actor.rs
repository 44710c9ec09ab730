//! Takes the steps of a script, for a caller, provider, task or disposer.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use init_async::*;

use crate::{
    component::{Given, Key, Member, Unit, component, units},
    event::{Asker, Event, ScopeId},
    scenario::*,
    world::World,
};

#[derive(Clone)]
pub enum Source {
    One(Supplier<Unit>),
    Many(ListSupplier<Member>),
}

#[derive(Clone)]
pub struct Actor {
    pub world: Arc<World>,
    pub asker: Asker,
    pub suppliers: Vec<(NodeId, Source)>,
    pub lookup: Option<Lookup>,
    /// The scope that it holds open.
    pub scope: Option<ScopeId>,
}

pub type Got = Result<Vec<Arc<Unit>>, Error>;

impl Actor {
    pub fn caller(world: &Arc<World>, lookup: Lookup) -> Self {
        Self {
            world: world.clone(),
            asker: Asker::Caller,
            suppliers: Vec::new(),
            lookup: Some(lookup),
            scope: None,
        }
    }

    /// Gives the answer to each `Get` that was waited for.
    pub async fn perform(&self, script: &Script, ends_well: bool) -> Result<Vec<Got>, BoxError> {
        let mut answers = Vec::new();
        for step in &script.steps {
            answers.extend(self.step(step).await);
        }
        match if ends_well { End::Well } else { script.end } {
            End::Well => Ok(answers),
            End::Error => Err("planted".into()),
            // Unlike `panic!`, this prints nothing.
            End::Panic => std::panic::resume_unwind(Box::new("planted")),
            End::Hang => std::future::pending().await,
        }
    }

    pub fn steps<'a>(&'a self, steps: &'a [Step]) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            for step in steps {
                self.step(step).await;
            }
        })
    }

    async fn step(&self, step: &Step) -> Option<Got> {
        let world = &self.world;
        match *step {
            Step::Pause(millis) => world.pause(millis).await,
            Step::Get(..) | Step::Request(..)
                if matches!(self.asker, Asker::Node(_)) && !world.burn_fuel() => {}
            Step::Get(target, patience) => return self.get(target, patience).await,
            Step::Request(key, ref steps, ref parting) => self.request(key, steps, parting).await,
            Step::Hold(target, millis) => {
                let held = self.get(target, Patience::Waits).await?.ok()?;
                world.pause(millis).await;
                // Asked under the log's lock, so that no disposal by a shutdown can be logged first.
                let mut events = world.events.lock().unwrap();
                if !matches!(
                    self.lookup.as_ref()?.state(),
                    State::Stopping | State::Stopped
                ) {
                    events.extend(held.iter().map(|unit| Event::Used(unit.id)));
                }
            }
            Step::Health(patience) => {
                let registry = world.registry()?;
                let call = world.next_id();
                world.log(Event::Probing(call));
                let health = world.attend(patience, async move { registry.health().await });
                world.log(Event::Probed(call, health.await?.is_healthy()));
            }
            Step::Start(patience) => {
                let registry = world.registry()?;
                world.log(Event::Starting);
                world.report(
                    world
                        .attend(self.hold_briefly(patience), async move {
                            registry.start().await
                        })
                        .await?,
                );
            }
            Step::Shutdown(patience) => {
                let registry = world.registry()?;
                world.log(Event::Quitting);
                world.report(
                    world
                        .attend(patience, async move { registry.shutdown().await })
                        .await?,
                );
            }
            Step::Replace(id) => drop(
                world
                    .registry()?
                    .replace(world.scenario.address(id), component(world, id)),
            ),
            Step::SetPrimary(id) => drop(
                world
                    .registry()?
                    .set_primary::<Unit>(world.scenario.address(id)),
            ),
            Step::Change(change, patience) => {
                world.report(world.attend(patience, self.change(change)?).await?)
            }
        }
        None
    }

    fn change(&self, change: Change) -> Option<impl Future<Output = Result<(), Error>> + use<>> {
        let (world, lookup) = (self.world.clone(), self.lookup.clone()?);
        let call = world.next_id();
        world.log(Event::Asked(call, change));
        Some(async move {
            let address = |id| world.scenario.address(id);
            let result = match change {
                Change::Restart(id) => lookup.restart(address(id)).await.map(drop),
                Change::RestartWith(id) => lookup
                    .restart_with(address(id), component(&world, id))
                    .await
                    .map(drop),
                Change::Stop(id) => lookup.stop(address(id)).await.map(drop),
                Change::Reload(edit) => {
                    world.content.lock().unwrap().edit(edit);
                    lookup.reload().await.map(drop)
                }
                Change::Evict(key) => lookup.evict(&Key(key)).await.map(drop),
            };
            world.log(Event::Answered(call, result.is_ok()));
            result
        })
    }

    /// A forgotten start would hold a `Registry`, and the last handle could never be dropped.
    fn hold_briefly(&self, patience: Patience) -> Patience {
        match patience {
            Patience::Forgets(millis) if self.world.scenario.abandons => Patience::Drops(millis),
            other => other,
        }
    }

    async fn get(&self, target: NodeId, patience: Patience) -> Option<Got> {
        let scenario = &self.world.scenario;
        let work = match self.suppliers.iter().find(|(id, _)| *id == target).cloned() {
            Some((_, Source::One(supplier))) => {
                async move { supplier.get().await.map(|it| vec![it]) }.boxed()
            }
            Some((_, Source::Many(supplier))) => {
                async move { supplier.get().await.map(units) }.boxed()
            }
            None => {
                let (lookup, many) = (
                    self.lookup.as_ref()?.select(scenario.address(target)),
                    scenario.nodes[target].many,
                );
                async move {
                    if many {
                        lookup.all().await.map(units)
                    } else {
                        lookup.get().await.map(|it| vec![it])
                    }
                }
                .boxed()
            }
        };
        let got = self
            .logged(target, self.world.attend(patience, work))
            .await?;
        match (&got, self.scope) {
            (Err(error), _) => {
                // The observer hears of a shutdown a moment after the lookups that wait for a change do.
                if self.world.scenario.changes && self.state() == Some(State::Stopping) {
                    self.world.log(Event::Stopping);
                }
                self.world.log(Event::Refused {
                    asker: self.asker,
                    target,
                    kind: error.kind(),
                });
            }
            (Ok(units), Some(scope)) => units
                .iter()
                .for_each(|unit| self.world.log(Event::Saw(scope, unit.id))),
            (Ok(_), None) => {}
        }
        Some(got)
    }

    /// Logs the span of a lookup. That of a component is left out, since it may see what a change has staged.
    async fn logged(&self, target: NodeId, work: impl Future<Output = Option<Got>>) -> Option<Got> {
        let world = &self.world;
        if !world.scenario.changes || (self.asker != Asker::Caller && self.scope.is_none()) {
            return work.await;
        }
        let call = world.next_id();
        world.log(Event::Asking(call, target, self.scope));
        let in_vain = world.log_on_drop(Event::Given(call, Vec::new()));
        let got = work.await;
        if let Some(Ok(units)) = &got {
            in_vain.cancel();
            world.log(Event::Given(
                call,
                units.iter().map(|unit| unit.id).collect(),
            ));
        }
        got
    }

    /// Its own `Lookup` can still tell once the last `Registry` has been dropped.
    fn state(&self) -> Option<State> {
        self.lookup
            .as_ref()
            .map(Lookup::state)
            .or_else(|| Some(self.world.registry()?.state()))
    }

    async fn request(&self, key: usize, steps: &[Step], parting: &Parting) {
        let world = &self.world;
        let Some(Ok(mut scope)) = self.lookup.as_ref().map(Lookup::open_request) else {
            return world.log(Event::NotOpened(self.asker));
        };
        let id =
            (Given::is_needed(&world.scenario) || world.scenario.changes).then(|| world.next_id());
        if let Some(id) = id.filter(|_| Given::is_needed(&world.scenario)) {
            let Ok(given) = scope.with(Given(id)) else {
                return;
            };
            scope = given;
        }
        let id = id.filter(|_| world.scenario.changes);
        if id.is_some() && scope.renew(Key(key)).is_err() {
            return;
        }
        let inside = Self {
            asker: Asker::Request,
            scope: id,
            ..Self::caller(world, scope.select(Selector::new()))
        };
        let mut leaving = id.map(|id| {
            world.log(Event::Opened(id, Some(key)));
            world.log_on_drop(Event::Leaving(id))
        });
        inside.steps(steps).await;
        if let Some(id) = id.filter(|_| scope.closed_as().is_some()) {
            world.log(Event::Cut(id));
        }
        if !matches!(parting, Parting::KeepOpen(_)) {
            leaving = None;
        }
        match parting {
            Parting::Close(patience) => {
                world.report(
                    world
                        .attend(*patience, async move { scope.close().await })
                        .await
                        .unwrap_or(Ok(())),
                );
            }
            Parting::Fail => world.report(scope.close_as(Outcome::Failed).await),
            Parting::Drop => drop(scope),
            Parting::KeepOpen(steps) => {
                let (guard, steps) = (scope.keep_open(), steps.clone());
                tokio::spawn(async move {
                    inside.steps(&steps).await;
                    drop(leaving);
                    drop(guard);
                });
                world.report(scope.close().await);
            }
            Parting::Leak => world.leaked.lock().unwrap().push(Box::new(scope)),
            Parting::LeakGuard => {
                world
                    .leaked
                    .lock()
                    .unwrap()
                    .push(Box::new(scope.keep_open()));
                world
                    .attend(Patience::Drops(0), async move { scope.close().await })
                    .await;
            }
        }
    }
}
