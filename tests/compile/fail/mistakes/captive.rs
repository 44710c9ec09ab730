use std::sync::Arc;

use init_async::{Registry, checked, component};

#[component(request)]
struct Tx;

#[component(service)]
struct Repo(Arc<Tx>);

#[component(eager)]
struct Worker(Arc<Repo>);

fn main() {
    let _ = Registry::builder().module(checked![Tx, Repo, Worker]);
}
