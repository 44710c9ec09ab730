struct Db;

async fn db() -> Db { Db }

fn main() {
    let _ = init_async::Component::singleton(db);
}
