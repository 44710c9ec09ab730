//! With its runtime gone, a registry can only drop: in order, and whatever those drops do.

use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use init_async::*;

type Drops = Mutex<Vec<u8>>;

/// Its `Drop` notes its number, and then panics.
struct Bomb<const N: u8>(Arc<Drops>);

impl<const N: u8> Drop for Bomb<N> {
    fn drop(&mut self) {
        self.0.lock().unwrap().push(N);
        panic!("planted")
    }
}

/// It lets go of its dependency, so that only the registry can keep the order.
async fn bomb<const N: u8, D>(drops: Arc<Drops>, _: D) -> Instance<Bomb<N>> {
    Instance::new(Bomb(drops)).on_dispose(|_| std::future::pending::<()>())
}

/// A chain: 3 needs 2, which needs 1.
fn chain(scope: Scope) -> (Registry, Arc<Drops>) {
    let drops = Arc::<Drops>::default();
    let parts = [
        Component::service(bomb::<1, ()>).erase(),
        Component::service(bomb::<2, Arc<Bomb<1>>>).erase(),
        Component::service(bomb::<3, Arc<Bomb<2>>>).erase(),
    ];
    let builder = Registry::builder().register(Component::from_arc(drops.clone()));
    let scoped = parts.map(|it| it.map_descriptor(|it| it.with_scope(scope)));
    (
        scoped
            .into_iter()
            .fold(builder, Builder::register)
            .build()
            .unwrap(),
        drops,
    )
}

/// Runs `work` on a runtime that ends with it.
fn briefly<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}

#[test]
fn a_scope_drops_in_order_and_counts_as_closed() {
    for closes in [false, true] {
        let (registry, drops) = chain(Scope::Request);
        let scope = registry.open_request().unwrap();
        drop(briefly(scope.get::<Bomb<3>>()).unwrap());
        if closes {
            assert_eq!(
                scope.close().now_or_never().unwrap().unwrap_err().kind(),
                ErrorKind::Runtime
            );
        }
        drop(scope);
        assert_eq!(*drops.lock().unwrap(), [3, 2, 1]);
        let took = briefly(async {
            let began = tokio::time::Instant::now();
            registry.shutdown().await.map(|()| began.elapsed())
        });
        assert!(took.unwrap().is_zero());
    }
}

#[test]
fn a_shutdown_drops_every_instance_in_order() {
    let (registry, drops) = chain(Scope::Service);
    briefly(async {
        drop([
            registry.get::<Bomb<3>>().await.unwrap(),
            registry.get().await.unwrap(),
        ])
    });
    drop(registry);
    assert_eq!(*drops.lock().unwrap(), [3, 3, 2, 2, 1, 1]);
}

#[test]
fn a_sweep_that_is_under_way_drops_in_order_and_holds_up_no_shutdown() {
    let (registry, drops) = chain(Scope::Service);
    briefly(async {
        drop(registry.get::<Bomb<3>>().await.unwrap());
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    });
    assert_eq!(*drops.lock().unwrap(), [3, 2, 1]);
    briefly(registry.shutdown()).unwrap();
}

#[test]
fn values_that_were_left_out_are_all_dropped() {
    let drops = Arc::<Drops>::default();
    let unused = |name| {
        Component::value(Bomb::<1>(drops.clone()))
            .name(name)
            .after("absent")
            .when_available()
    };
    let registry = Registry::builder()
        .register(unused("a"))
        .register(unused("b"))
        .build()
        .unwrap();
    briefly(registry.shutdown()).unwrap();
    assert_eq!(*drops.lock().unwrap(), [1, 1]);
}

#[test]
fn a_wide_layer_that_is_partly_begun_is_dropped_one_by_one() {
    let drops = Arc::<Drops>::default();
    let part = |n: u8| Component::eager(bomb::<1, ()>).name(n.to_string());
    let builder = Registry::builder().register(Component::from_arc(drops.clone()));
    let registry = (0..200)
        .map(part)
        .fold(builder, Builder::register)
        .build()
        .unwrap();
    briefly(async {
        registry.start().await.unwrap();
        assert!(registry.shutdown().now_or_never().is_none());
        tokio::task::yield_now().await;
    });
    assert_eq!(drops.lock().unwrap().len(), 200);
}

#[test]
fn instances_that_came_during_their_layers_wait_are_dropped_one_by_one() {
    let drops = Arc::<Drops>::default();
    let after = |seconds| tokio::time::sleep(std::time::Duration::from_secs(seconds));
    let part =
        |seconds| Component::eager(move |drops| after(seconds).then(|()| bomb::<1, ()>(drops, ())));
    let builder = Registry::builder().register(Component::from_arc(drops.clone()));
    let registry = [2, 3, 9]
        .map(part)
        .into_iter()
        .fold(builder, Builder::register)
        .build()
        .unwrap();
    briefly(async {
        assert!(registry.start().now_or_never().is_none());
        after(1).await;
        assert!(registry.shutdown().now_or_never().is_none());
        after(4).await;
    });
    assert_eq!(drops.lock().unwrap().len(), 2);
}
