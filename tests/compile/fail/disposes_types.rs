use init_async::{component, disposes};

struct Db;

#[component]
fn open_db() -> Db { Db }

#[disposes(open_bd)]
fn misspelt(_: &Db) {}

#[disposes(open_db)]
fn by_value(_: Db) {}

fn main() {}
