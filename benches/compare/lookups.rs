//! Getting a singleton that is already active, among 100.

use std::{hint::black_box, sync::Arc, time::Duration};

use init_async::{Component, Selector};
use shaku::HasComponent;

use crate::{
    harness::{Contender, block_on, compare, contender},
    tree::{self, *},
};

trait Contract: Send + Sync {}
impl Contract for u64 {}

/// Evaluates `$work` with `$node` and `$interface` as each of 16 types in turn.
macro_rules! rotating {
    (|$node:ident, $interface:ident| $work:expr) => {
        rotating!(@ $node $interface $work; T1 I1 T7 I7 T13 I13 T19 I19 T25 I25 T31 I31 T37 I37 T43 I43 T49 I49 T55 I55 T61 I61 T67 I67 T73 I73 T79 I79 T85 I85 T91 I91)
    };
    (@ $node:ident $interface:ident $work:expr; $($t:ident $i:ident)*) => {{$({
        #[allow(dead_code)]
        type $node = $t;
        #[allow(dead_code)]
        type $interface = dyn $i;
        black_box($work);
    })*}};
}

/// The same work on two threads at once.
macro_rules! on_two_threads {
    ($name:literal, $work:expr) => {{
        let run = |times| {
            let (runtime, ready) = (
                tokio::runtime::Handle::current(),
                std::sync::Barrier::new(2),
            );
            let half = || {
                let _context = runtime.enter();
                ready.wait();
                contender!($name, $work).1(times)
            };
            std::thread::scope(|scope| {
                [scope.spawn(half), scope.spawn(half)]
                    .map(|it| it.join().unwrap())
                    .into_iter()
                    .max()
                    .unwrap()
            })
        };
        ($name, Box::new(run) as Box<dyn FnMut(u64) -> Duration>)
    }};
}

pub fn run() {
    let contract = |name| {
        Component::value(1_u64)
            .provides::<dyn Contract>(|it| it)
            .name(name)
    };
    let registry = tree::init()
        .register(contract("blue").primary())
        .register(contract("green"))
        .build()
        .unwrap();
    let (froodi, injector, dill, shaku) = (
        tree::froodi(),
        tree::injector(),
        tree::dill(),
        Shaku::builder().build(),
    );
    let (registry, froodi, injector, dill, shaku) = (&registry, &froodi, &injector, &dill, &shaku);
    let (supplier, switched) = (
        registry.supply::<T50>().unwrap(),
        registry.supply::<dyn Contract>().unwrap(),
    );
    let (arc, arcs) = (Arc::new(1_u64), [(); 16].map(|()| Arc::new(1_u64)));
    let dynamic: Arc<dyn Contract> = arc.clone();
    let clone = || -> Contender<'_> { contender!("`Arc::clone`", black_box(&arc).clone()) };
    let clone_dynamic =
        || -> Contender<'_> { contender!("`Arc::clone`", black_box(&dynamic).clone()) };

    compare(
        "`Supplier::get`, active singleton",
        1.5,
        vec![
            clone(),
            contender!("init", black_box(&supplier).get().await.unwrap()),
        ],
    );
    let one_type = vec![
        clone(),
        contender!("init", black_box(registry).get::<T50>().await.unwrap()),
        contender!("froodi", black_box(froodi).get::<T50>().await.unwrap()),
        contender!(
            "dependency-injector",
            black_box(injector).get::<T50>().unwrap()
        ),
        contender!("dill", black_box(dill).get_one::<T50>().unwrap()),
        contender!("shaku", HasComponent::<dyn I50>::resolve(black_box(shaku))),
    ];
    compare("`registry.get`, 100 singletons", 2.0, one_type);
    let sixteen = vec![
        contender!(
            "`Arc::clone`",
            black_box(&arcs)
                .iter()
                .for_each(|arc| drop(black_box(arc.clone())))
        ),
        contender!(
            "init",
            rotating!(|T, I| black_box(registry).get::<T>().await.unwrap())
        ),
        contender!(
            "froodi",
            rotating!(|T, I| black_box(froodi).get::<T>().await.unwrap())
        ),
        contender!(
            "dependency-injector",
            rotating!(|T, I| black_box(injector).get::<T>().unwrap())
        ),
        contender!(
            "dill",
            rotating!(|T, I| black_box(dill).get_one::<T>().unwrap())
        ),
        contender!(
            "shaku",
            rotating!(|T, I| HasComponent::<I>::resolve(black_box(shaku)))
        ),
    ];
    compare("`registry.get`, rotating 16 types", 4.0, sixteen);
    let by_contract = || {
        vec![
            clone_dynamic(),
            contender!(
                "init",
                black_box(registry).get::<dyn Contract>().await.unwrap()
            ),
        ]
    };
    compare("`registry.get`, by contract", 2.0, by_contract());
    let two_threads = vec![
        on_two_threads!("`Arc::clone`", black_box(&arc).clone()),
        on_two_threads!("init", black_box(registry).get::<T50>().await.unwrap()),
        on_two_threads!("froodi", black_box(froodi).get::<T50>().await.unwrap()),
        on_two_threads!(
            "dependency-injector",
            black_box(injector).get::<T50>().unwrap()
        ),
        on_two_threads!("dill", black_box(dill).get_one::<T50>().unwrap()),
        on_two_threads!("shaku", HasComponent::<dyn I50>::resolve(black_box(shaku))),
    ];
    compare("`registry.get`, one type on 2 threads", 2.0, two_threads);

    block_on(switched.get()).unwrap();
    registry.set_primary::<dyn Contract>("green").unwrap();
    compare(
        "`Supplier::get`, after a change of primary",
        1.5,
        vec![
            clone_dynamic(),
            contender!("init", black_box(&switched).get().await.unwrap()),
        ],
    );
    compare(
        "`registry.get`, after a change of primary",
        2.0,
        by_contract(),
    );

    let untouched = tree::init().build().unwrap();
    block_on(registry.restart(Selector::of::<T50>())).unwrap();
    let before = contender!("before", black_box(&untouched).get::<T1>().await.unwrap());
    let after = contender!("init", black_box(registry).get::<T50>().await.unwrap());
    compare("`registry.get`, after a restart", 1.1, vec![before, after]);
    block_on(registry.shutdown()).unwrap();
}
