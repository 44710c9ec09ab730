use init_async::{Component, Instance};

struct Db;

fn db() -> Instance<Db> { Instance::new(Db) }

fn main() {
    let _ = Component::singleton(db);
    let _ = Component::action(|| println!("migrating"));
}
