#![doc = include_str!("../README.md")]

mod names;
mod store;

use std::{future::ready, sync::Arc, time::Duration};

use init_async::{Component, Instance, Leases, Problem, ProblemKind};
use kube::{Api, Client};
use store::Store;

/// The store of leases for work that runs [on one replica](Component::on_one_replica). It takes a [`Client`].
///
/// `service` tells this program's leases from others in the namespace: the component `sweep` of `shop` has the `Lease`
/// `shop.sweep`. It must be a DNS label, or `build()` fails. A lease lasts for `term` unless it is renewed; 15 s suits
/// most services.
///
/// The nodes' clocks need not agree on when a lease expires. A replica takes over once it has itself seen the lease
/// unchanged for a term, rounded up to whole seconds.
#[track_caller]
pub fn leases(service: &str, term: Duration) -> Component<dyn Leases> {
    let prefix = service.to_owned();
    let component = Component::singleton(move |client: Arc<Client>| {
        let api = Api::default_namespaced(Client::clone(&client));
        let store: Arc<dyn Leases> = Arc::new(Store::new(api, prefix.clone(), term));
        ready(Instance::from_arc(store))
    });
    if names::is_label(service) {
        return component;
    }
    let title = format!("{service:?} cannot begin the name of a Kubernetes `Lease`");
    let help = "use up to 63 lower-case letters and digits, with hyphens between them";
    let problem = Problem::new(ProblemKind::Invalid, title).with_help(help);
    component.map_descriptor(|it| it.with_problem(problem))
}
