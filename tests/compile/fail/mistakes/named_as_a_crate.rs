extern crate std as redis;

mod infra {
    #[init_async::component]
    fn redis() -> redis::string::String { redis::string::String::new() }
}

fn main() {}
