//! Making new instances: a chain of `service` components, and a request's worth of them.

#![allow(dead_code, reason = "fields are held only to be built and dropped")]

use std::{hint::black_box, sync::Arc};

use froodi::{DefaultScope, Inject, InjectTransient, async_impl::Container, registry};
use init_async::{Builder, Component, Instance, Registry, Selector};
use shaku::HasProvider;

use crate::harness::{block_on, compare, contender};

macro_rules! links {
    ($($link:ident $provider:ident $interface:ident: $($next:ident $next_interface:ident)?;)*) => {$(
        #[dill::component]
        struct $link {
            $(next: Arc<$next>)?
        }

        trait $interface {}
        impl $interface for $provider {}

        #[derive(shaku::Provider)]
        #[shaku(interface = $interface)]
        struct $provider {
            $(#[shaku(provide)] next: Box<dyn $next_interface>)?
        }
    )*};
}

links!(A PA IA: B IB; B PB IB: C IC; C PC IC: D ID; D PD ID: E IE; E PE IE: ;);

shaku::module! { Chain { components = [], providers = [PA, PB, PC, PD, PE] } }

fn by_hand<T>(value: T) -> Arc<T> {
    black_box(Arc::new(value))
}

pub fn chain() {
    let init = Registry::builder()
        .register(Component::service(|next| async {
            Instance::new(A { next })
        }))
        .register(Component::service(|next| async {
            Instance::new(B { next })
        }))
        .register(Component::service(|next| async {
            Instance::new(C { next })
        }))
        .register(Component::service(|next| async {
            Instance::new(D { next })
        }))
        .register(Component::service(|| async { Instance::new(E {}) }))
        .build()
        .unwrap();
    let froodi = Container::new(registry! {
        scope(DefaultScope::App) [
            provide(async |InjectTransient(next): InjectTransient<B>| Ok(A { next: Arc::new(next) })),
            provide(async |InjectTransient(next): InjectTransient<C>| Ok(B { next: Arc::new(next) })),
            provide(async |InjectTransient(next): InjectTransient<D>| Ok(C { next: Arc::new(next) })),
            provide(async |InjectTransient(next): InjectTransient<E>| Ok(D { next: Arc::new(next) })),
            provide(async || Ok(E {})),
        ],
    });
    let injector = dependency_injector::Container::new();
    let [a, b, c, d] = [(); 4].map(|()| injector.clone());
    injector.transient(move || A {
        next: a.get().unwrap(),
    });
    injector.transient(move || B {
        next: b.get().unwrap(),
    });
    injector.transient(move || C {
        next: c.get().unwrap(),
    });
    injector.transient(move || D {
        next: d.get().unwrap(),
    });
    injector.transient(|| E {});
    let dill = dill::Catalog::builder()
        .add::<A>()
        .add::<B>()
        .add::<C>()
        .add::<D>()
        .add::<E>()
        .build();
    let shaku = Chain::builder().build();

    let contenders = vec![
        contender!(
            "nested `Arc::new`",
            by_hand(A {
                next: by_hand(B {
                    next: by_hand(C {
                        next: by_hand(D {
                            next: by_hand(E {})
                        })
                    })
                })
            })
        ),
        contender!("init", init.get::<A>().await.unwrap()),
        contender!(
            "froodi",
            Arc::new(froodi.get_transient::<A>().await.unwrap())
        ),
        contender!("dependency-injector", injector.get::<A>().unwrap()),
        contender!("dill", dill.get_one::<A>().unwrap()),
        contender!("shaku", HasProvider::<dyn IA>::provide(&shaku).unwrap()),
    ];
    compare("Chain of 5 `service` components", 4.5, contenders);
}

struct Pool;
struct User(Arc<Pool>);
struct Repo(Arc<Pool>);
struct Tx(Arc<Pool>);

async fn finish(tx: &Tx) {
    black_box(tx);
}

fn builder() -> Builder {
    Registry::builder()
        .value(Pool)
        .register(Component::request(|pool| async {
            Instance::new(User(pool))
        }))
        .register(Component::request(|pool| async {
            Instance::new(Repo(pool))
        }))
        .register(Component::request(|pool| async {
            Instance::new(Tx(pool)).on_dispose(|tx| async move { finish(&tx).await })
        }))
}

fn among_singletons(count: usize) -> Registry {
    (1..count)
        .fold(builder(), |builder, n| builder.value(n))
        .build()
        .unwrap()
}

fn among_request_components(count: usize) -> Registry {
    let other = |n: usize| {
        Component::request(move || async move { Instance::new(n) }).name(format!("other{n}"))
    };
    (3..count)
        .map(other)
        .fold(builder(), Builder::register)
        .build()
        .unwrap()
}

fn after_a_change(registry: Registry) -> Registry {
    registry
        .replace(Selector::of::<Pool>(), Component::value(Pool))
        .unwrap();
    registry
}

type P = Arc<Pool>;
struct Wide([P; 12]);

/// The same request, in which one component has twelve inputs.
fn with_twelve_inputs() -> Registry {
    let wide = |a, b, c, d, e, f, g, h, i, j, k, l| async {
        Instance::new(Wide([a, b, c, d, e, f, g, h, i, j, k, l]))
    };
    builder()
        .register(Component::request(wide))
        .build()
        .unwrap()
}

async fn serve<First: Send + Sync + 'static>(registry: &Registry) {
    let scope = registry.open_request().unwrap();
    black_box((
        scope.get::<First>().await.unwrap(),
        scope.get::<Repo>().await.unwrap(),
        scope.get::<Tx>().await.unwrap(),
    ));
    scope.close().await.unwrap();
}

pub fn request() {
    let (pool, small, large) = (
        Arc::new(Pool),
        among_singletons(10),
        among_singletons(10_000),
    );
    let (changed, crowded, wide) = (
        after_a_change(among_singletons(10)),
        among_request_components(200),
        with_twelve_inputs(),
    );
    let froodi = Container::new(registry! {
        scope(DefaultScope::App) [provide(async || Ok(Pool))],
        scope(DefaultScope::Request) [
            provide(async |Inject(pool): Inject<Pool>| Ok(User(pool))),
            provide(async |Inject(pool): Inject<Pool>| Ok(Repo(pool))),
            provide(async |Inject(pool): Inject<Pool>| Ok(Tx(pool)), finalizer = async |tx: Arc<Tx>| finish(&tx).await),
        ],
    });
    let baseline = || {
        contender!("by hand", {
            let made = (
                by_hand(User(pool.clone())),
                by_hand(Repo(pool.clone())),
                by_hand(Tx(pool.clone())),
            );
            finish(&made.2).await;
        })
    };
    let contenders = vec![
        baseline(),
        contender!("init", serve::<User>(&small).await),
        contender!("froodi", {
            let scope = froodi.clone().enter_build().unwrap();
            black_box((
                scope.get::<User>().await.unwrap(),
                scope.get::<Repo>().await.unwrap(),
                scope.get::<Tx>().await.unwrap(),
            ));
            scope.close().await;
        }),
    ];
    compare(
        "Open a request scope, get 3 components, close",
        10.0,
        contenders,
    );
    compare(
        "The same after a run-time change",
        10.0,
        vec![
            baseline(),
            contender!("init", serve::<User>(&changed).await),
        ],
    );
    compare(
        "The same among 200 request components",
        10.0,
        vec![
            baseline(),
            contender!("init", serve::<User>(&crowded).await),
        ],
    );
    let wide_by_hand = contender!("by hand", {
        let wide = Wide(std::array::from_fn(|_| pool.clone()));
        let made = (
            by_hand(wide),
            by_hand(Repo(pool.clone())),
            by_hand(Tx(pool.clone())),
        );
        finish(&made.2).await;
    });
    compare(
        "The same, one of them with 12 inputs",
        10.0,
        vec![wide_by_hand, contender!("init", serve::<Wide>(&wide).await)],
    );
    let restarted = among_singletons(10);
    for _ in 0..100 {
        block_on(serve::<User>(&restarted));
        block_on(restarted.restart(Selector::of::<Pool>())).unwrap();
    }
    compare(
        "The same after 100 restarts",
        1.1,
        vec![
            contender!("before", serve::<User>(&small).await),
            contender!("init", serve::<User>(&restarted).await),
        ],
    );
    compare(
        "The same among 10,000 singletons",
        1.1,
        vec![
            contender!("among 10", serve::<User>(&small).await),
            contender!("init", serve::<User>(&large).await),
        ],
    );
}
