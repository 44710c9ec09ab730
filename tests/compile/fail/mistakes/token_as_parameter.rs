use init_async::{CancellationToken, component};

#[component(eager)]
async fn worker(stop: CancellationToken) -> bool {
    stop.is_cancelled()
}

fn main() {}
