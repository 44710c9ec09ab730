use init_async::{CancellationToken, Component, component};

#[component(eager)]
async fn worker(stop: CancellationToken) -> bool {
    stop.is_cancelled()
}

fn main() {
    let _ = Component::action(async |_: CancellationToken| {});
}
