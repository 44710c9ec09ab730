struct Db;

#[init_async::component]
fn repo(_db: Db) -> u8 { 1 }

#[init_async::component]
struct Api { db: Db }

fn main() {}
