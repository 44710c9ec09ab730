//! Takes the steps of a script, for a caller, provider, task or disposer.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use init_async::*;

use crate::{
    component::{Given, Member, Unit, component, units},
    event::{Asker, Event},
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
}

pub type Got = Result<Vec<Arc<Unit>>, Error>;

impl Actor {
    pub fn caller(world: &Arc<World>, lookup: Lookup) -> Self {
        Self { world: world.clone(), asker: Asker::Caller, suppliers: Vec::new(), lookup: Some(lookup) }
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
            Step::Get(..) | Step::Request(..) if matches!(self.asker, Asker::Node(_)) && !world.burn_fuel() => {}
            Step::Get(target, patience) => return self.get(target, patience).await,
            Step::Request(ref steps, ref parting) => self.request(steps, parting).await,
            Step::Hold(target, millis) => {
                let held = self.get(target, Patience::Waits).await?.ok()?;
                world.pause(millis).await;
                // Asked under the log's lock, so that no disposal by a shutdown can be logged first.
                let mut events = world.events.lock().unwrap();
                if !matches!(self.lookup.as_ref()?.state(), State::Stopping | State::Stopped) {
                    events.extend(held.iter().map(|unit| Event::Used(unit.id)));
                }
            }
            Step::Start(patience) => {
                let registry = world.registry()?;
                world.report(world.attend(self.hold_briefly(patience), async move { registry.start().await }).await?);
            }
            Step::Shutdown(patience) => {
                let registry = world.registry()?;
                world.report(world.attend(patience, async move { registry.shutdown().await }).await?);
            }
            Step::Replace(id) => drop(world.registry()?.replace(world.scenario.address(id), component(world, id))),
            Step::SetPrimary(id) => drop(world.registry()?.set_primary::<Unit>(world.scenario.address(id))),
        }
        None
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
            Some((_, Source::One(supplier))) => async move { supplier.get().await.map(|it| vec![it]) }.boxed(),
            Some((_, Source::Many(supplier))) => async move { supplier.get().await.map(units) }.boxed(),
            None => {
                let (lookup, many) =
                    (self.lookup.as_ref()?.select(scenario.address(target)), scenario.nodes[target].many);
                async move { if many { lookup.all().await.map(units) } else { lookup.get().await.map(|it| vec![it]) } }
                    .boxed()
            }
        };
        let got = self.world.attend(patience, work).await?;
        if let Err(error) = &got {
            self.world.log(Event::Refused { asker: self.asker, target, kind: error.kind() });
        }
        Some(got)
    }

    async fn request(&self, steps: &[Step], parting: &Parting) {
        let world = &self.world;
        let Some(Ok(mut scope)) = self.lookup.as_ref().map(Lookup::open_request) else {
            return world.log(Event::NotOpened(self.asker));
        };
        if Given::is_needed(&world.scenario) {
            let Ok(given) = scope.with(Given(world.next_id())) else { return };
            scope = given;
        }
        let inside = Self { asker: Asker::Request, ..Self::caller(world, scope.select(Selector::new())) };
        inside.steps(steps).await;
        match parting {
            Parting::Close(patience) => {
                world.report(world.attend(*patience, async move { scope.close().await }).await.unwrap_or(Ok(())));
            }
            Parting::Fail => world.report(scope.close_as(Outcome::Failed).await),
            Parting::Drop => drop(scope),
            Parting::KeepOpen(steps) => {
                let (guard, steps) = (scope.keep_open(), steps.clone());
                tokio::spawn(async move {
                    inside.steps(&steps).await;
                    drop(guard);
                });
                world.report(scope.close().await);
            }
            Parting::Leak => world.leaked.lock().unwrap().push(Box::new(scope)),
            Parting::LeakGuard => {
                world.leaked.lock().unwrap().push(Box::new(scope.keep_open()));
                world.attend(Patience::Drops(0), async move { scope.close().await }).await;
            }
        }
    }
}
