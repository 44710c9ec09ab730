use init_async::{Component, Instance};

struct Db;

async fn by_value(_: Db) -> Instance<u8> {
    Instance::new(1)
}

async fn bare() -> Db {
    Db
}

async fn bare_result() -> std::io::Result<Db> {
    Ok(Db)
}

fn not_async() -> Instance<Db> {
    Instance::new(Db)
}

fn main() {
    let _ = Component::singleton(by_value);
    let _ = Component::singleton(bare);
    let _ = Component::singleton(bare_result);
    let _ = Component::singleton(not_async);
    let _ = Component::singleton(Db);
    let _ = Instance::new(Db).on_dispose(|_| async { 1_u8 });
}
