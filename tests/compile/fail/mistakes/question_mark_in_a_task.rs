use init_async::Instance;

async fn poll() -> std::io::Result<()> { Ok(()) }

fn forgets_ok() -> Instance<()> {
    Instance::new(()).with_task(|_, _| async { poll().await?; })
}

fn forgets_the_error_type() -> Instance<()> {
    Instance::new(()).with_task(|_, _| async { poll().await?; Ok(()) })
}

fn main() {}
