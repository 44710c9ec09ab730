use init_async::{Instance, component};

#[component]
async fn set_up() -> std::io::Result<()> { Ok(()) }

#[component]
fn not_async() -> std::future::Ready<Instance<u8>> { std::future::ready(Instance::new(1)) }

fn main() {}
