//! The series that an alert needs. `http/watching.rs` scrapes the others from a server.

use init_async::{config::Sources, *};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

#[track_caller]
fn assert_has(recorder: &PrometheusRecorder, line: &str) {
    let text = recorder.handle().render();
    assert!(text.lines().any(|it| it == line), "no {line} in {text}");
}

#[track_caller]
fn assert_no_failures(recorder: &PrometheusRecorder, component: &str) {
    for counter in [
        "activation_failures",
        "disposal_failures",
        "task_restarts",
        "run_failures",
    ] {
        assert_has(
            recorder,
            &format!("init_{counter}_total{{component=\"{component}\"}} 0"),
        );
    }
}

#[test]
fn each_counter_is_there_before_its_first_increase() -> Result<(), Error> {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = ::metrics::set_default_local_recorder(&recorder);
    let _registry = Registry::builder()
        .register(Component::singleton(async || Instance::new(0_u8)).name("pool"))
        .register(Component::request(async || Instance::new(0_u16)).name("tx"))
        .register(Component::mapped(|_: std::sync::Arc<u8>| 0_u32).name("client"))
        .metrics()
        .build()?;
    for component in ["pool", "tx", "client"] {
        assert_no_failures(&recorder, component);
    }
    for kind in ["restart", "stop", "reload"] {
        assert_has(
            &recorder,
            &format!("init_changes_total{{kind=\"{kind}\"}} 0"),
        );
        assert_has(
            &recorder,
            &format!("init_change_failures_total{{kind=\"{kind}\"}} 0"),
        );
    }
    for outcome in ["succeeded", "failed", "dropped"] {
        assert_has(
            &recorder,
            &format!("init_scopes_total{{outcome=\"{outcome}\"}} 0"),
        );
    }
    assert_has(&recorder, "init_scopes_open 0");
    assert_has(&recorder, "init_last_reload_successful 1");
    Ok(())
}

#[tokio::test]
async fn a_gauge_says_that_the_configuration_is_still_broken() -> Result<(), BoxError> {
    #[derive(serde::Deserialize)]
    struct Db {}
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = ::metrics::set_default_local_recorder(&recorder);
    let file = tempfile::Builder::new().suffix(".toml").tempfile()?;
    std::fs::write(&file, "[dbs.a]")?;
    let registry = Registry::builder()
        .config(Sources::new().file(file.path()))
        .config_beans::<Db>("dbs")
        .register(
            Component::request(async || Instance::new(()))
                .name("tx")
                .driven_by::<Db>(),
        )
        .metrics()
        .build()?;
    registry.start().await?;
    // The second changes nothing, since it puts back what is in force.
    for (text, is_ok) in [
        ("[dbs", false),
        ("[dbs.a]", true),
        ("[dbs.a]\n[dbs.b]", true),
    ] {
        std::fs::write(&file, text)?;
        assert_eq!(registry.reload().await.is_ok(), is_ok);
        assert_has(
            &recorder,
            &format!("init_last_reload_successful {}", u8::from(is_ok)),
        );
    }
    assert_no_failures(&recorder, "tx[b]");
    Ok(registry.shutdown().await?)
}
