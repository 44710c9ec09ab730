//! Plays a scenario against a real registry.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use init_async::*;
use tokio::{
    runtime::{self, Handle, Runtime},
    sync::Notify,
};

use crate::{
    actor::Actor,
    component::{Given, Key, action, component},
    event::Event,
    scenario::{LONG, Life, NEVER, Patience, Scenario, Step, Weather},
    source::reloadable,
    world::{World, clear},
};

/// On one thread and paused time. The same scenario gives the same log.
pub fn paused(scenario: &Scenario) -> Vec<Event> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    play(&runtime, scenario, Duration::from_millis(LONG * 10_000))
}

/// On real threads, this only keeps a deadlock or a leak from hanging the test.
const WATCHDOG: Duration = Duration::from_secs(60);

/// For a timeless scenario.
pub fn threaded(runtime: &Runtime, scenario: &Scenario) -> Vec<Event> {
    play(runtime, scenario, WATCHDOG)
}

fn play(runtime: &Runtime, scenario: &Scenario, watchdog: Duration) -> Vec<Event> {
    let world = World::new(scenario.clone());
    if runtime
        .block_on(async { tokio::time::timeout(watchdog, drive(&world)).await })
        .is_err()
    {
        world.log(Event::Hung);
    }
    std::mem::take(&mut world.events.lock().unwrap())
}

/// `switched` is notified whenever other instances may have become the current ones.
fn build(world: &Arc<World>, switched: Arc<Notify>) -> Registry {
    let scenario = &world.scenario;
    let limits = scenario.limits();
    let limit = |millis| (millis != NEVER).then(|| Duration::from_millis(millis));
    let deadline = (scenario.weather == Weather::Hurried).then_some(Duration::from_millis(30));
    let mut builder = Registry::builder()
        .activation_timeout(limit(limits.activation))
        .dispose_timeout(limit(limits.dispose))
        .shutdown_timeout(deadline);
    if !scenario.has_one_limit {
        builder = builder.retire_timeout(limit(limits.retire));
    }
    if scenario.timeless {
        builder = builder.health_timeout(None);
    }
    if Given::is_needed(scenario) {
        builder = builder.register(Component::given::<Given>());
    }
    if scenario.changes {
        builder = reloadable(builder, world).register(Component::given::<Key>());
        let world = world.clone();
        builder = builder.observe(move |event| {
            world.log(match event {
                init_async::Event::State(State::Running) => Event::Running,
                init_async::Event::State(State::Stopping) => Event::Stopping,
                init_async::Event::Changed {
                    kind, is_ok: true, ..
                } => Event::Switched(*kind),
                _ => return,
            });
            switched.notify_one();
        });
    }
    if scenario.nodes.iter().any(|node| node.life == Life::Keyed) {
        builder = builder.retain::<Key>(Retention::at_most(scenario.cap));
    }
    for &id in &scenario.registration {
        builder = builder.register(component(world, id));
        if let Some(it) = scenario.nodes[id].action {
            builder = builder.register(action(world, id, it));
        }
    }
    builder.build().unwrap()
}

/// After each switch, looks up the singletons that have been built. That tells the checker which are replaced.
async fn look_around(actor: Actor, switched: Arc<Notify>) {
    let world = &actor.world;
    loop {
        switched.notified().await;
        let is_built = |id: &usize| {
            let is_its = |event: &Event| matches!(event, Event::Built(birth) if birth.node == *id);
            world.scenario.nodes[*id].is_singleton()
                && world.events.lock().unwrap().iter().any(is_its)
        };
        let built = (0..world.scenario.nodes.len()).filter(is_built);
        let steps: Vec<_> = built.map(|id| Step::Get(id, Patience::Drops(0))).collect();
        actor.steps(&steps).await;
    }
}

async fn drive(world: &Arc<World>) {
    let scenario = &world.scenario;
    let switched = Arc::new(Notify::new());
    let registry = build(world, switched.clone());
    world.start_the_clock();
    let lookup = Lookup::from(&registry);
    let shutdown = registry.shutdown_handle();
    let actor = Actor::caller(world, lookup.clone());
    *world.registry.lock().unwrap() = Some(registry);

    let spawn = |steps: &Vec<_>| {
        let (actor, steps) = (actor.clone(), steps.clone());
        tokio::spawn(async move { actor.steps(&steps).await })
    };
    let callers: Vec<_> = scenario.callers.iter().map(spawn).collect();
    let onlooker = (scenario.weather == Weather::Lasting)
        .then(|| tokio::spawn(look_around(actor.clone(), switched)));
    actor.steps(&scenario.main).await;
    onlooker.inspect(|it| it.abort());
    world.log(Event::Quitting);
    if scenario.abandons {
        let last = world.registry.lock().unwrap().take();
        drop(last);
        shutdown.requested().await;
        until(world, || lookup.state() == State::Stopped).await;
    } else if let Some(registry) = world.registry() {
        world.report(registry.shutdown().await);
    }
    world.log(Event::Stopped);

    for caller in callers {
        caller.await.unwrap();
    }
    let tasks_alive = || Handle::current().metrics().num_alive_tasks();
    if world.threaded {
        until(world, || tasks_alive() == 0).await;
    } else if scenario.weather == Weather::Hurried {
        // What a hurried shutdown gave up on still has its own limits to run into.
        world.pause(LONG * 1000).await;
    } else {
        world.pause(LONG / 2).await;
    }
    clear(&world.forgotten);
    world.log(Event::Settled {
        tasks_alive: tasks_alive(),
    });

    clear(&world.leaked);
    let last = world.registry.lock().unwrap().take();
    drop((last, actor, lookup, shutdown));
    if world.threaded {
        // A read of the source that nobody awaits any more is no task, and keeps the registry until its thread is done.
        let began = Instant::now();
        let is_overdue = || began.elapsed() > WATCHDOG / 2;
        until(world, || Arc::strong_count(world) == 1 || is_overdue()).await;
    }
    world.log(Event::Released {
        providers_alive: Arc::strong_count(world) - 1,
    });
}

async fn until(world: &World, done: impl Fn() -> bool) {
    let mut millis = 1;
    while !done() {
        world.pause(millis).await;
        millis = millis.saturating_mul(2);
    }
}
