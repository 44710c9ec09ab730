//! A process of its own, since it must begin without a subscriber.

use std::{fs, sync::Mutex, time::Duration};

use init_async::{Component, Registry};
use init_ops::admin::{Admin, AdminServer};
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn the_address_reaches_a_subscriber_that_starts_beside_the_page() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let path = log.path().to_owned();
    let telemetry = move || {
        let file = Mutex::new(fs::File::create(&path).unwrap());
        async {
            sleep(Duration::from_secs(1)).await;
            tracing_subscriber::fmt().with_writer(file).init();
        }
    };
    let registry = Registry::builder()
        .register(Admin::new().server())
        .register(Component::action(telemetry).outermost())
        .register(Component::action(|| sleep(Duration::from_secs(30))))
        .build()
        .unwrap();
    let (started, during_the_start) = tokio::join!(registry.start(), async {
        sleep(Duration::from_secs(2)).await;
        fs::read_to_string(&log).unwrap()
    });
    started.unwrap();
    let url = registry.get::<AdminServer>().await.unwrap().url();
    assert_eq!(during_the_start.matches(&url).count(), 1);
    registry.shutdown().await.unwrap();
}
