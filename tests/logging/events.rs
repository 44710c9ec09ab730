//! What is logged.

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn activations_and_disposals_are_traced_and_slow_ones_named() -> Result<(), Error> {
    let (text, _guard) = capture_tracing_at(tracing::Level::DEBUG);
    let log = Log::new();
    let registry = registry([
        log.part("db")
            .needs("conn")
            .builds(6000, End::Well)
            .disposes(7000, End::Well)
            .eager(),
        log.part("conn").service(),
    ]);
    registry.start().await?;
    registry.shutdown().await?;
    for expected in [
        r#"INFO init_async::kernel::trace: activated component="db" scope="eager" duration=6s"#,
        r#"INFO init_async::kernel::trace: disposed component="db" scope="eager" duration=7s"#,
        r#"activated component="conn" scope="service""#,
        "the provider of `db` is still running after 5s",
        "a disposer of `db` is still running after 5s",
    ] {
        assert!(text().contains(expected), "{expected}\n{}", text());
    }
    assert!(!text().contains("`conn` is still running"));
    Ok(())
}

#[tokio::test]
async fn a_given_value_is_not_logged_as_disposed() -> Result<(), Error> {
    let (text, _guard) = capture_tracing_at(tracing::Level::DEBUG);
    let registry = Registry::builder()
        .register(Component::given::<u8>())
        .build()?;
    registry.open_request()?.with(1_u8)?.close().await?;
    assert_eq!(text(), "");
    Ok(())
}
