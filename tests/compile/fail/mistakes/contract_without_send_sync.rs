use std::sync::Arc;

use init_async::component;

trait Store {}

#[component(provides = [dyn Store])]
struct Db;

impl Store for Db {}

#[component(eager)]
fn repo(_store: Arc<dyn Store>) -> u8 { 1 }

fn main() {}
