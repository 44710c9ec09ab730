use init_async::{component, disposes};

struct Db;

#[component]
fn open_db() -> Db { Db }

#[disposes(open_db)]
fn two_parameters(_: &Db, _: u8) {}

#[disposes]
fn unnamed(_: &Db) {}

fn main() {}
