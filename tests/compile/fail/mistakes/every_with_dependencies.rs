use std::{sync::Arc, time::Duration};

use init_async::component;

struct Pool;

#[component(eager, every = (Duration::from_secs(1), sweep))]
struct Sweeper;

async fn sweep(_pool: Arc<Pool>) {}

#[component(eager, every = (Duration::from_secs(1), report))]
struct Reporter;

async fn report(_reporter: Arc<Reporter>, _pool: Arc<Pool>) {}

fn main() {}
