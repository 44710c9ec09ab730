use std::sync::Arc;

use init_async::{Registry, checked, component};

trait Store: Send + Sync {}

#[component]
struct Db;

impl Store for Db {}

#[component]
struct Repo(Arc<dyn Store>);

fn main() {
    let _ = Registry::builder().module(checked![Db, Repo]);
}
