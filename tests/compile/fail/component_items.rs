use init_async::component;

#[component]
enum Choice {}

#[component]
fn generic<T: Default>() -> T { T::default() }

#[component]
async fn returns_nothing() {}

#[component]
static mut COUNT: u8 = 0;

#[component(action)]
struct Job;

struct Db;

impl Db {
    #[component]
    fn new() -> Self { Db }
}

fn main() {}
