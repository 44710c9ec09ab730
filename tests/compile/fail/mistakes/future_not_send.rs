use std::rc::Rc;

#[init_async::component]
async fn db() -> u8 {
    let attempts = Rc::new(1);
    std::future::ready(()).await;
    *attempts
}

fn main() {}
