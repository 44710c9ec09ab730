use init_async::{Component, Instance, component};

struct Db;

#[component]
fn attributed(_db: &Db) -> u8 { 1 }

async fn plain(_db: &Db) -> Instance<u8> { Instance::new(1) }

fn main() {
    let _ = Component::singleton(plain);
}
