use init_async::component;

type Server = std::future::Pending<std::io::Result<()>>;

#[component(eager)]
async fn server() -> std::io::Result<Server> {
    Ok(std::future::pending())
}

fn main() {}
