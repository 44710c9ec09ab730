//! The smallest whole program: a task, a lazy dependency behind a trait, and ctrl-c.

use std::{sync::Arc, time::Duration};

use init_async::{Component, Error, Instance, Registry, Supplier};

trait Output: Send + Sync {
    fn say(&self, text: &str);
}

struct Terminal;

impl Output for Terminal {
    fn say(&self, text: &str) {
        println!("{text}");
    }
}

async fn terminal() -> Instance<Terminal> {
    Instance::new(Terminal).on_dispose(|it| async move { it.say("terminal closed") })
}

async fn ticker(period: Arc<Duration>, output: Supplier<dyn Output>) -> Instance<()> {
    Instance::new(()).with_task(|_, stop| async move {
        while stop
            .run_until_cancelled(tokio::time::sleep(*period))
            .await
            .is_some()
        {
            output.get().await?.say("tick");
        }
        // What a component depends on outlives it, lazy or not.
        output.get().await.map(|it| it.say("ticker stopped"))
    })
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let registry = Registry::builder()
        .value(Duration::from_millis(200))
        .register(Component::singleton(terminal).provides::<dyn Output>(|it| it))
        .register(Component::eager(ticker))
        .build()?;
    registry.run().await
}
