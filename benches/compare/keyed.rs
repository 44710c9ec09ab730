//! Finding a tenant's pool among a thousand that are open.

use std::{hint::black_box, sync::Arc};

use dashmap::DashMap;
use init_async::{Component, Instance, Registry};

use crate::harness::{block_on, compare, contender};

#[derive(Clone, PartialEq, Eq, Hash)]
struct Tenant(String);

struct Pool;

pub fn run() {
    let tenants: Vec<_> = (0..1000).map(|n| Tenant(format!("tenant-{n}"))).collect();
    let in_turn = || tenants.iter().cycle().cloned();
    let by_hand: DashMap<_, _> = tenants
        .iter()
        .map(|tenant| (tenant.clone(), Arc::new(Pool)))
        .collect();
    let registry = Registry::builder()
        .register(Component::given::<Tenant>())
        .register(Component::singleton(async || Instance::new(Pool)).per::<Tenant>())
        .build()
        .unwrap();
    let serve = async |tenant, is_keyed: bool| {
        let scope = registry.open_request().unwrap().with(tenant).unwrap();
        if is_keyed {
            black_box(scope.get::<Pool>().await.unwrap());
        } else {
            black_box(
                by_hand
                    .get(&*scope.get::<Tenant>().await.unwrap())
                    .unwrap()
                    .clone(),
            );
        }
        scope.close().await.unwrap();
    };
    in_turn()
        .take(tenants.len())
        .for_each(|tenant| block_on(serve(tenant, true)));

    let [mut a, mut b, mut c, mut d] = [(); 4].map(|()| in_turn());
    let contenders = vec![
        contender!(
            "the same request with a `DashMap`",
            serve(a.next().unwrap(), false).await
        ),
        contender!("init", serve(b.next().unwrap(), true).await),
    ];
    compare(
        "A request that gets a keyed instance, among 1,000 keys",
        2.0,
        contenders,
    );
    let contenders = vec![
        contender!(
            "a `DashMap` and no scope",
            by_hand.get(&c.next().unwrap()).unwrap().clone()
        ),
        contender!("init", serve(d.next().unwrap(), true).await),
    ];
    compare(
        "The same, with the opening and closing of its scope counted",
        2.0,
        contenders,
    );
    block_on(registry.shutdown()).unwrap();
}
