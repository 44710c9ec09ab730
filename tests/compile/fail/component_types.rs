use init_async::component;

struct Db;
trait Store: Send + Sync {}

#[component]
fn by_value(_db: Db) -> u8 { 1 }

#[component(provides = [dyn Store])]
fn lacks_the_trait() -> Db { Db }

#[component(dispose = close)]
fn wrong_disposer() -> Db { Db }

fn close(_: String) {}

fn main() {}
