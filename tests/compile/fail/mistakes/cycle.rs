use std::sync::Arc;

use init_async::{Registry, checked, component};

trait Store: Send + Sync {}
type Shared<T> = Arc<T>;

#[component(provides = [dyn Store], primary)]
struct Db(Arc<Audit>);

#[component(provides = [dyn Store])]
struct Memory;

impl Store for Db {}
impl Store for Memory {}

struct Audit;

#[component]
async fn audit(_: Shared<Repo>) -> std::io::Result<Audit> { Ok(Audit) }

#[component]
struct Repo(Arc<dyn Store>);

#[component(eager)]
struct Api(Arc<Repo>);

fn main() {
    let _ = Registry::builder().module(checked![Api, Memory, Db, audit, Repo]);
}
