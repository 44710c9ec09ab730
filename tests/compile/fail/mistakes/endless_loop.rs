use init_async::component;

#[component(eager)]
async fn worker() {
    loop {
        std::future::ready(()).await;
    }
}

fn main() {}
