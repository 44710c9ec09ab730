//! A field that sources set under several names.

use super::{variables::with, *};

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
struct App {
    #[serde(alias = "threads", alias = "zones")]
    workers: u8,
    #[serde(alias = "db")]
    database: Option<Db>,
    #[serde(alias = "hosts")]
    servers: Vec<char>,
}

fn app(texts: &[&str]) -> Result<App, String> {
    read(layers(Syntax::Yaml, texts), "")
}

#[test]
fn the_later_source_wins_under_whichever_name() {
    let cases: [(&[&str], u8); 6] = [
        (&["threads: 1", "workers: 2"], 2),
        (&["workers: 1", "threads: 2"], 2),
        (&["zones: 1", "threads: 2", "workers: 3"], 3),
        (&["threads: 1", "workers: 2", "threads: 3"], 3),
        (&["threads: many", "workers: 2"], 2),
        (&["threads: 1", "workers: null"], 0),
    ];
    for (texts, expected) in cases {
        assert_eq!(app(texts).map(|it| it.workers), Ok(expected), "{texts:?}");
    }
    assert_eq!(
        with::<App>("threads: 1", "APP_WORKERS=2", "")
            .unwrap()
            .workers,
        2
    );
    refused(app(&["{threads: 1, workers: 2}"]), &["two spellings"]);
}

#[test]
fn tables_and_lists_merge_as_under_one_name() {
    let texts = [
        "db: {port: 1, name: a, password: a}",
        "database: {port: 2, name: b}",
        "db: {name: c}",
    ];
    let db = app(&texts).unwrap().database.unwrap();
    assert_eq!(
        (db.port, db.name.as_deref(), db.password.as_deref()),
        (2, Some("c"), Some("a"))
    );

    let variables = "APP_SERVERS__0=x\nAPP_SERVERS__2=y";
    assert_eq!(
        with::<App>("hosts: [a, b]", variables, "").unwrap().servers,
        ['x', 'b', 'y']
    );
    assert_eq!(
        app(&["hosts: [a, b]", "servers: [c]"]).unwrap().servers,
        ['c']
    );
}

#[test]
fn keys_that_are_no_aliases_stay_apart() {
    #[derive(Deserialize)]
    struct Flat {
        #[serde(alias = "threads")]
        workers: u8,
        #[serde(flatten)]
        rest: BTreeMap<String, u8>,
    }
    let sources = layers(Syntax::Yaml, &["{threads: 1, a: 1}", "{workers: 2, b: 2}"]);
    let flat: Flat = read(sources.clone(), "").unwrap();
    assert_eq!((flat.workers, flat.rest.len()), (2, 2));
    assert_eq!(read::<BTreeMap<String, u8>>(sources, "").unwrap().len(), 4);
}

#[tokio::test]
async fn an_override_wins_under_whichever_name() {
    let builder = toml("threads = 1")
        .config_bean::<App>("")
        .config_override("workers", 2);
    assert_eq!(
        builder.build().unwrap().get::<App>().await.unwrap().workers,
        2
    );
}
