//! What a reload reads, and the component that judges it.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
    time::Duration,
};

use init_async::*;

use crate::{event::Event, scenario::*, world::World};

/// The value that a reload changes.
pub struct Version(pub Content);

/// The value that a reload adds or removes.
pub struct Bean;

struct Driven;

struct Judge;

pub fn reloadable(builder: Builder, world: &Arc<World>) -> Builder {
    let watched = world.clone();
    let read = world.clone();
    let builder = builder
        .watched(move || {
            let content = *watched.content.lock().unwrap();
            BuildHasherDefault::<DefaultHasher>::default().hash_one(content)
        })
        .reloadable(move |builder| {
            let content = *read.content.lock().unwrap();
            read.log(Event::Read(content));
            let version = Component::value(Version(content)).name("version");
            let builder = builder.register(version.digest(content.version as u64));
            match content.has_bean {
                true => builder.register(
                    Component::value(Bean)
                        .name(format!("bean{}", content.beans))
                        .digest(0),
                ),
                false => builder,
            }
        });
    // Each bean drives one of these, under its own name. So components come and go that never return.
    let driven = Component::eager(async |_: Arc<Bean>| Instance::new(Driven));
    let builder = builder.register(driven.driven_by::<Bean>());
    let is_broken = |change| change == Change::Reload(Edit::Break);
    match world.scenario.all_changes().any(is_broken) {
        true => builder.register(judge(world.clone())),
        false => builder,
    }
}

/// Fails on broken content, and keeps trying for a while.
fn judge(world: Arc<World>) -> Component<Judge> {
    let pause = match world.scenario.weather {
        Weather::Lasting => Duration::from_millis(JUDGE_PAUSE),
        _ => Duration::from_millis((!world.threaded).into()),
    };
    let provider = move |version: Arc<Version>| {
        let world = world.clone();
        async move {
            if version.0.is_broken {
                world.log(Event::Rejected);
                return Err("planted");
            }
            Ok(Instance::new(Judge))
        }
    };
    Component::eager(provider).retry(Restart::at_most(4).backoff(pause, pause))
}
