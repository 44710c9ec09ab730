use std::sync::Arc;

use init_async::{Component, Instance, Registry};

trait Store {}
struct Db;
impl Store for Db {}

async fn repo(_store: Arc<dyn Store>) -> Instance<u8> { Instance::new(1) }

fn main() {
    let _ = Registry::builder().register(Component::value(Db).provides::<dyn Store>(|it| it));
    let _ = Registry::builder().register(Component::eager(repo));
}
