//! A file is empty for a moment, or longer, while it is being written.

use std::fs;

use super::*;
use crate::support::{ms, sleep};

#[tokio::test(start_paused = true)]
async fn the_watch_sits_out_an_emptied_file_of_any_kind() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let at = |name: &str| folder.path().join(name);
    let files = [
        ("app.yaml", "a: 1"),
        ("app.live.yaml", "b: 1"),
        ("app.json", r#"{"c": 1}"#),
        (".env", "PROFILE_OF_TEST=live\nAPP_D=1"),
        ("secrets/e", "1"),
        ("key.pem", "1"),
        ("wiring.json", r#"{"inherits": "base.json"}"#),
        ("base.json", "{}"),
    ];
    fs::create_dir(at("secrets"))?;
    fs::write(at("secrets/always_blank"), "")?;
    for (name, text) in files {
        fs::write(at(name), text)?;
    }
    let sources = Sources::new()
        .profiled_file(at("app.yaml"), "PROFILE_OF_TEST")
        .file(at("app.json"))
        .env_file(at(".env"), "APP")
        .folder(at("secrets"));
    let registry = Registry::builder()
        .config(sources)
        .config_override("key", at("key.pem").display())
        .config_bean::<FileContent>("key")
        .wiring_file(at("wiring.json"))
        .watch(ms(100))
        .build()?;
    registry.start().await?;
    sleep(1000).await;

    for (name, text) in files {
        fs::write(at(name), "\n")?;
        sleep(1000).await;
        assert_eq!(registry.components().generation, 1, "{name}");
        assert!(registry.health().await.troubles.is_empty(), "{name}");
        fs::write(at(name), text)?;
    }

    let a = async || {
        registry
            .select("a")
            .construct::<Setting<Option<u8>>>()
            .await
            .unwrap()
            .0
    };
    fs::write(at("app.yaml"), "a: 2")?;
    sleep(1000).await;
    assert_eq!(a().await, Some(2));
    fs::write(at("app.yaml"), "")?;
    registry.reload().await?;
    assert_eq!(a().await, None);
    Ok(registry.shutdown().await?)
}
