//! A tree of 100 singletons of distinct types, in each container.

use shaku::HasComponent;

use crate::harness::{compare, contender};

#[allow(
    dead_code,
    clippy::all,
    reason = "generated, and held only to be built and dropped"
)]
mod generated {
    use std::sync::Arc;

    use froodi::{DefaultScope::App, Inject};
    use init_async::{Component, Instance};

    include!(concat!(env!("OUT_DIR"), "/tree.rs"));
}

pub use generated::*;

pub fn run() {
    let contenders = vec![
        contender!("froodi", froodi().get::<T0>().await.map(drop).unwrap()),
        contender!(
            "init",
            init().build().unwrap().get::<T0>().await.map(drop).unwrap()
        ),
        contender!("by hand", by_hand()),
        contender!("dependency-injector", {
            let container = injector();
            container.get::<T0>().unwrap();
            // Its factories hold the container, so only this frees them.
            container.clear();
        }),
        contender!("dill", dill().get_one::<T0>().unwrap()),
        contender!(
            "shaku",
            HasComponent::<dyn I0>::resolve(&Shaku::builder().build())
        ),
    ];
    compare("Build, resolve and drop a 100-node tree", 1.0, contenders);
}
