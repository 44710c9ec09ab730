use init_async::*;
use insta::assert_snapshot;

use crate::support::*;

fn system(log: &Log) -> Registry {
    registry([
        log.part("api")
            .needs("db")
            .lazy("mailer")
            .builds(20, End::Well)
            .drains(30)
            .eager()
            .after("cache"),
        log.part("db")
            .needs("dns")
            .builds(50, End::Well)
            .disposes(5, End::Error)
            .singleton()
            .tag("sql"),
        log.part("dns").builds(30, End::Well).service(),
        log.part("cache").builds(60, End::Well).eager(),
        log.part("mailer").singleton(),
        log.part("metrics").needs("statsd").eager().when_available(),
    ])
}

#[tokio::test(start_paused = true)]
async fn listings_and_reports() -> Result<(), Error> {
    let registry = system(&Log::new());
    assert!(registry.start_report().is_none());
    registry.start().await?;
    assert!(registry.shutdown_report().is_none());
    assert!(
        registry
            .explain("mailr")
            .unwrap_err()
            .to_string()
            .contains(r#"did you mean "mailer""#)
    );
    let running = format!(
        "{}\n{}\n{}",
        registry.components(),
        registry.explain("db")?,
        registry.start_report().unwrap()
    );
    registry.shutdown().await.unwrap_err();
    assert_snapshot!(format!(
        "{running}\n{}",
        registry.shutdown_report().unwrap()
    ));
    assert_eq!(registry.explain("db")?.component.status, Status::Stopped);
    Ok(())
}

#[test]
fn exports_show_lazy_edges_and_layers() {
    let registry = system(&Log::new());
    assert_snapshot!(
        [Format::Dot, Format::Mermaid, Format::Json]
            .map(|format| registry.export(format))
            .join("\n")
    );
}

#[test]
fn odd_names_stay_text() {
    let name = "a\"];x->y\\N <b>&lt; `é`\n#35;%%";
    let registry = Registry::builder()
        .register(Component::value(()).name(name))
        .build()
        .unwrap();
    let json: serde_json::Value = serde_json::from_str(&registry.export(Format::Json)).unwrap();
    assert_eq!(json["components"][0]["name"], name);
    assert!(
        registry
            .export(Format::Dot)
            .contains(r#"[label="a\"];x->y\\N <b>&amp;lt; `é`\\n#35;%%\nsingleton"];"#)
    );
    let mermaid =
        "a#34;#93;#59;x#45;#62;y#92;N #60;b#62;#38;lt#59; #96;é#96;#92;n#35;35#59;#37;#37;";
    assert!(
        registry
            .export(Format::Mermaid)
            .contains(&format!("n0[\"{mermaid}<br>singleton\"]"))
    );
}

#[test]
fn a_listing_can_be_read_where_panics_are_caught() -> Result<(), Error> {
    let listing = Registry::builder().value(1_u8).build()?.components();
    let count = std::panic::catch_unwind(|| listing.components.len());
    assert_eq!(count.ok(), Some(1));
    Ok(())
}
