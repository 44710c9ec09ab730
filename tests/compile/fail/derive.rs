use init_async::Dependency;

#[derive(Dependency)]
enum Choice {}

#[derive(Dependency)]
struct Borrows<'a>(&'a u8);

#[derive(Dependency)]
struct Plain {
    port: u16,
}

fn main() {}
