//! Plays a scenario against a real registry.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use init_async::*;
use tokio::runtime::{self, Handle, Runtime};

use crate::{
    actor::Actor,
    component::{Given, Key, Version, component},
    event::Event,
    scenario::{Life, Scenario, Weather},
    world::{LIMIT, World, clear},
};

/// On one thread and paused time. The same scenario gives the same log.
pub fn paused(scenario: &Scenario) -> Vec<Event> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    play(
        &runtime,
        World::new(scenario.clone(), false),
        LIMIT * 10_000,
    )
}

/// With no limit in the registry. The one here only keeps a deadlock from hanging the test.
pub fn threaded(runtime: &Runtime, scenario: &Scenario) -> Vec<Event> {
    play(
        runtime,
        World::new(scenario.clone(), true),
        Duration::from_secs(60),
    )
}

fn play(runtime: &Runtime, world: Arc<World>, watchdog: Duration) -> Vec<Event> {
    if runtime
        .block_on(async { tokio::time::timeout(watchdog, drive(&world)).await })
        .is_err()
    {
        world.log(Event::Hung);
    }
    std::mem::take(&mut world.events.lock().unwrap())
}

fn build(world: &Arc<World>) -> Registry {
    let scenario = &world.scenario;
    let limit = (!world.threaded).then_some(LIMIT);
    let deadline = (scenario.weather == Weather::Hurried).then_some(Duration::from_millis(30));
    let mut builder = Registry::builder()
        .activation_timeout(limit.map(|limit| {
            limit
                * if scenario.nodes.len().is_multiple_of(2) {
                    1
                } else {
                    3
                }
        }))
        .dispose_timeout(limit.map(|limit| limit * 2))
        .shutdown_timeout(deadline);
    if Given::is_needed(scenario) {
        builder = builder.register(Component::given::<Given>());
    }
    if scenario.changes {
        let (world, observed) = (world.clone(), world.clone());
        builder = builder.observe(move |event| {
            if matches!(event, init_async::Event::State(State::Stopping)) {
                observed.log(Event::Stopping);
            }
        });
        let version = move || world.version.load(Relaxed) as u64;
        let read = version.clone();
        builder = builder.register(Component::given::<Key>()).watched(version);
        builder = builder.reloadable(move |it| {
            it.register(Component::value(Version).name("version").digest(read()))
        });
    }
    if scenario.nodes.iter().any(|node| node.life == Life::Keyed) {
        builder = builder.retain::<Key>(Retention::at_most(scenario.cap));
    }
    scenario
        .registration
        .iter()
        .fold(builder, |it, id| it.register(component(world, *id)))
        .build()
        .unwrap()
}

async fn drive(world: &Arc<World>) {
    let scenario = &world.scenario;
    let registry = build(world);
    world.start_the_clock();
    let actor = Actor::caller(world, Lookup::from(&registry));
    let (lookup, shutdown) = (Lookup::from(&registry), registry.shutdown_handle());
    *world.registry.lock().unwrap() = Some(registry);

    let spawn = |steps: &Vec<_>| {
        let (actor, steps) = (actor.clone(), steps.clone());
        tokio::spawn(async move { actor.steps(&steps).await })
    };
    let callers: Vec<_> = scenario.callers.iter().map(spawn).collect();
    actor.steps(&scenario.main).await;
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
    } else {
        // What a hurried shutdown gave up on still has its own limits to run into.
        tokio::time::sleep(if scenario.weather == Weather::Hurried {
            LIMIT * 1000
        } else {
            LIMIT / 2
        })
        .await;
    }
    clear(&world.forgotten);
    world.log(Event::Settled {
        tasks_alive: tasks_alive(),
    });

    clear(&world.leaked);
    let last = world.registry.lock().unwrap().take();
    drop((last, actor, lookup, shutdown));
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
