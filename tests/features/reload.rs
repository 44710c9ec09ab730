//! Reading the sources again.

use std::{fs, path::Path, sync::Arc};

use futures_util::future::join_all;
use init_async::{
    config::{Setting, Sources},
    *,
};

use crate::support::*;

#[derive(serde::Deserialize)]
struct Database {
    url: String,
}

struct Pool(String);

const FIRST: &str =
    "greeting = 'hi'\nport = 1\n[databases.main]\nurl = 'a'\n[databases.audit]\nurl = 'b'\n";

/// A pool for each database, and a greeter that holds one setting.
fn app(log: &Log, sources: Sources) -> Builder {
    let log = log.clone();
    let pool = move |database: Arc<Database>| {
        let (log, url) = (log.clone(), database.url.clone());
        async move {
            sleep(10).await;
            if url == "wrong" {
                return Err("no such host");
            }
            log.push(format!("open {url}"));
            Ok(Instance::new(Pool(url))
                .on_dispose(async move |pool| log.push(format!("close {}", pool.0))))
        }
    };
    let greeter = async |Setting(greeting): Setting<String>| Instance::new(greeting);
    Registry::builder()
        .config(sources)
        .config_beans::<Database>("databases")
        .register(Component::eager(pool).name("pool").driven_by::<Database>())
        .register(Component::eager(greeter).name("greeter").arg(0, "greeting"))
}

struct Site {
    registry: Registry,
    log: Log,
    folder: tempfile::TempDir,
}

impl Site {
    async fn start() -> Self {
        let (folder, log) = (tempfile::tempdir().unwrap(), Log::new());
        fs::write(folder.path().join("app.toml"), FIRST).unwrap();
        let registry = app(&log, Sources::new().file(folder.path().join("app.toml")))
            .build()
            .unwrap();
        registry.start().await.unwrap();
        Self {
            registry,
            log,
            folder,
        }
    }

    async fn reload(&self, text: &str) -> Result<String, Error> {
        fs::write(self.folder.path().join("app.toml"), text).unwrap();
        let report = self.registry.reload().await?;
        report.finished().await?;
        Ok(report
            .to_string()
            .replace("features::reload::", "")
            .replace('`', ""))
    }
}

#[tokio::test(start_paused = true)]
async fn g28_a_reload_restarts_what_holds_a_value_that_differs_and_equal_content_changes_nothing()
-> Result<(), Error> {
    let site = Site::start().await;
    assert_eq!(
        site.reload(&format!("# a comment\n{}", FIRST.replace('\'', "\"")))
            .await?,
        "generation 1"
    );

    let report = site.reload(&FIRST.replace("'a'", "'c'")).await?;
    assert_eq!(
        report,
        "generation 2; restarted init/config, pool[main], Database[databases.main]"
    );
    assert_eq!(
        (
            site.log.of("close"),
            &*site.registry.select("main").get::<Pool>().await?.0
        ),
        (vec!["a".into()], "c")
    );

    let report = site
        .reload(
            &FIRST
                .replace("'a'", "'c'")
                .replace("hi", "ho")
                .replace('1', "2"),
        )
        .await?;
    assert!(
        report.contains("greeter") && !report.contains("pool"),
        "{report}"
    );
    assert_eq!(*site.registry.get::<String>().await?, "ho");
    assert_eq!(
        *site
            .registry
            .select("port")
            .construct::<Setting<u8>>()
            .await?,
        2
    );
    site.registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g28_added_beans_start_with_what_they_drive_and_removed_ones_stop() -> Result<(), Error> {
    let site = Site::start().await;
    let all = site.registry.supply_all::<Pool>()?;
    let urls = async || {
        all.get()
            .await
            .unwrap()
            .iter()
            .map(|pool| pool.0.clone())
            .collect::<String>()
    };
    for _ in 0..2 {
        let report = site
            .reload(&FIRST.replace("audit", "new").replace("'b'", "'n'"))
            .await?;
        assert!(
            report.contains("started pool[new], Database[databases.new]; stopped pool[audit]"),
            "{report}"
        );
        assert_eq!(
            (
                &*urls().await,
                site.log.of("close").last().unwrap().as_str()
            ),
            ("an", "b")
        );
        assert_eq!(
            site.registry
                .select("audit")
                .get::<Pool>()
                .await
                .err()
                .map(|it| it.kind()),
            Some(ErrorKind::Missing)
        );
        site.reload(FIRST).await?;
        assert_eq!(urls().await.len(), 2);
    }
    site.registry.shutdown().await?;
    assert_eq!(
        (site.log.of("open").len(), site.log.of("close").len()),
        (6, 6)
    );
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g28_a_bad_source_is_logged_and_shown_and_the_old_generation_goes_on() -> Result<(), Error>
{
    let (site, (logged, _guard)) = (Site::start().await, capture_tracing());
    let new = FIRST.replace("hi", "ho");
    let wrong_host = new.replace("'a'", "'wrong'").replace("audit", "added");
    for (text, kind) in [
        (&new[..new.len() - 3], ErrorKind::Invalid),
        (&new.replace("url", "uri"), ErrorKind::Invalid),
        ("port = 1", ErrorKind::Invalid),
        (&wrong_host, ErrorKind::Provider),
    ] {
        assert_eq!(site.reload(text).await.unwrap_err().kind(), kind, "{text}");
        let health = site.registry.health().await;
        assert_eq!(
            (&*health.to_string(), health.is_ready()),
            ("running\nconfiguration: failed to reload\n", true)
        );
        assert_eq!(
            (
                site.registry.get::<String>().await?.as_str(),
                site.registry.all::<Pool>().await?.len()
            ),
            ("hi", 2)
        );
    }
    assert_eq!(logged().matches("the reload failed").count(), 4);
    assert_eq!(site.reload(FIRST).await?, "generation 1");
    assert!(site.registry.health().await.troubles.is_empty());
    site.registry.shutdown().await?;
    assert_eq!(site.log.of("open").len(), site.log.of("close").len());
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g28_a_wiring_file_is_read_again_and_run_time_edits_stay() -> Result<(), BoxError> {
    let (folder, log) = (tempfile::tempdir()?, Log::new());
    let file = folder.path().join("wiring.json");
    let tag = |name| {
        fs::write(
            &file,
            format!(
                r#"{{"qualifiers": [{{"name": "chosen"}}], "services": [{{"name": "{name}", "qualifiers": ["chosen"]}}]}}"#
            ),
        )
    };
    tag("blue")?;
    let parts = ["blue", "green", "other"].map(|name| log.part(name).singleton());
    let registry = builder(parts)
        .register(log.part("api").needs("chosen").eager())
        .wiring_file(&file)
        .build()?;
    registry.start().await?;
    registry.replace("other", log.part("stub").singleton())?;
    tag("green")?;
    registry.reload().await?.finished().await?;
    assert_eq!(
        (
            &*unit(&registry, "api").await?.held[0].name,
            &*unit(&registry, "other").await?.name
        ),
        ("green", "stub")
    );
    Ok(registry.shutdown().await?)
}

#[tokio::test(start_paused = true)]
async fn g29_reloads_that_pile_up_merge() -> Result<(), Error> {
    let (folder, log) = (tempfile::tempdir().unwrap(), Log::new());
    let (file, counted) = (folder.path().join("app.toml"), log.clone());
    fs::write(&file, FIRST).unwrap();
    let count = move |event: &Event<'_>| {
        if let Event::Changed {
            kind,
            generation,
            is_ok,
            ..
        } = event
        {
            counted.push(format!("changed {} {generation} {is_ok}", kind.as_str()));
        }
    };
    let registry = app(&log, Sources::new().file(&file))
        .observe(count)
        .build()?;
    registry.start().await?;
    fs::write(&file, FIRST.replace("'a'", "'wrong'")).unwrap();
    assert!(
        join_all((0..10).map(|_| registry.reload()))
            .await
            .iter()
            .all(Result::is_err)
    );
    assert_eq!(log.of("changed"), ["reload 1 false"]);
    registry.shutdown().await
}

/// As Kubernetes does it: the file is a link into `..data`, which is a link that is swapped.
#[cfg(unix)]
fn mount(folder: &Path, version: u32, text: &str) -> std::io::Result<()> {
    use std::os::unix::fs::symlink;

    fs::create_dir(folder.join(format!("..{version}")))?;
    fs::write(folder.join(format!("..{version}/greeting")), text)?;
    symlink(format!("..{version}"), folder.join("..new"))?;
    fs::rename(folder.join("..new"), folder.join("..data"))?;
    match version {
        0 => symlink("..data/greeting", folder.join("greeting")),
        _ => fs::remove_dir_all(folder.join(format!("..{}", version - 1))),
    }
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_watch_follows_every_swap_of_a_linked_folder() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    mount(folder.path(), 0, "v0")?;
    let registry = app(&Log::new(), Sources::new().folder(folder.path()))
        .watch(ms(100))
        .build()?;
    registry.start().await?;
    for version in 1..4 {
        mount(folder.path(), version, &format!("v{version}"))?;
        sleep(1000).await;
        assert_eq!(*registry.get::<String>().await?, format!("v{version}"));
        assert_eq!(registry.components().generation, version + 1);
    }
    Ok(registry.shutdown().await?)
}

#[test]
fn reloading_by_itself_needs_a_source_and_a_period() {
    let kind = |builder: Builder| builder.build().unwrap_err().kind();
    assert_eq!(kind(Registry::builder().watch(ms(1))), ErrorKind::Unmatched);
    assert_eq!(
        kind(Registry::builder().reload_on_sighup()),
        ErrorKind::Unmatched
    );
    assert_eq!(
        kind(Registry::builder().config(Sources::new()).watch(ms(0))),
        ErrorKind::Invalid
    );
}

#[tokio::test(start_paused = true)]
async fn g24_a_request_does_not_see_what_a_later_reload_has_added() -> Result<(), Error> {
    let (site, kind) = (Site::start().await, |error: Error| error.kind());
    let scope = site.registry.open_request()?;
    scope.get::<String>().await?;
    for text in [
        FIRST.replace("hi", "ho"),
        format!("{FIRST}[databases.new]\nurl = 'n'"),
    ] {
        fs::write(site.folder.path().join("app.toml"), text).unwrap();
        site.registry.reload().await?;
    }
    let added = site
        .registry
        .select("new")
        .construct::<Vec<Supplier<Pool>>>()
        .await?
        .remove(0);
    assert_eq!(
        (
            &*added.get().await?.0,
            added.get_in(&scope).await.err().map(kind)
        ),
        ("n", Some(ErrorKind::Missing))
    );
    assert_eq!(scope.all::<Pool>().await?.len(), 2);
    scope.close().await?;
    site.registry.shutdown().await
}

/// A client that holds the setting `password`, and connects only with one that begins with `right`.
fn client(log: &Log) -> Component<String> {
    let log = log.clone();
    let connect = move |Setting(password): Setting<String>| {
        log.push(format!("try {password}"));
        async move {
            if password.starts_with("right") {
                Ok(Instance::new(password))
            } else {
                Err("wrong password")
            }
        }
    };
    Component::eager(connect).name("client").arg(0, "password")
}

/// A file that sets the password.
struct Secret(tempfile::TempDir);

impl Secret {
    fn new() -> Self {
        let secret = Self(tempfile::tempdir().unwrap());
        secret.set("right");
        secret
    }

    fn set(&self, password: &str) {
        fs::write(
            self.0.path().join("app.toml"),
            format!("password = '{password}'"),
        )
        .unwrap();
    }

    fn builder(&self) -> Builder {
        Registry::builder().config(Sources::new().file(self.0.path().join("app.toml")))
    }
}

#[tokio::test(start_paused = true)]
async fn g37_a_reload_that_is_retrying_is_a_trouble_and_gives_way_to_newer_content()
-> Result<(), Error> {
    for is_exclusive in [false, true] {
        let (secret, log) = (Secret::new(), Log::new());
        let client = client(&log).retry(Restart::at_most(20));
        let registry = secret
            .builder()
            .register(if is_exclusive {
                client.exclusive()
            } else {
                client
            })
            .build()?;
        registry.start().await?;
        secret.set("mistyped");
        let correct = async {
            sleep(1000).await;
            assert_eq!(
                registry.health().await.troubles[0].kind,
                TroubleKind::Reload
            );
            secret.set("right again");
            registry.reload().await
        };
        let (first, second) = tokio::join!(registry.reload(), correct);
        assert_eq!(
            (first?.generation, second?.generation, log.now()),
            (2, 2, 1000)
        );
        assert_eq!(*registry.get::<String>().await?, "right again");
        assert!(registry.health().await.troubles.is_empty());
        registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g37_a_reload_that_is_retrying_does_not_give_way_to_the_same_content() -> Result<(), Error>
{
    let (secret, log) = (Secret::new(), Log::new());
    let registry = secret
        .builder()
        .register(client(&log).retry(Restart::at_most(2)))
        .build()?;
    registry.start().await?;
    secret.set("mistyped");
    let again = async {
        sleep(50).await;
        registry.reload().await
    };
    let (first, second) = tokio::join!(registry.reload(), again);
    assert!(first.is_err() && second.is_err());
    assert_eq!(log.times("try mistyped"), [0, 100, 300, 300, 400, 600]);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g37_the_watch_follows_a_file_that_is_put_back_after_a_reload_by_hand() -> Result<(), Error>
{
    let secret = Secret::new();
    let registry = secret
        .builder()
        .register(client(&Log::new()))
        .watch(ms(100))
        .build()?;
    registry.start().await?;
    for edit in ["right for now", "mistyped"] {
        sleep(1010).await;
        secret.set(edit);
        drop(registry.reload().await);
        secret.set("right");
        sleep(1000).await;
        assert_eq!(*registry.get::<String>().await?, "right");
        assert!(registry.health().await.troubles.is_empty());
    }
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g37_the_watch_tries_again_with_pauses_only_if_a_provider_failed() -> Result<(), Error> {
    let (secret, log) = (Secret::new(), Log::new());
    let (logged, _guard) = capture_tracing();
    let registry = secret
        .builder()
        .register(client(&log))
        .watch(ms(100))
        .build()?;
    registry.start().await?;
    secret.set("not yet known");
    sleep(2550).await;
    assert_eq!(log.times("try not yet known"), [200, 400, 700, 1200, 2100]);
    secret.set("not ' valid");
    sleep(10_000).await;
    assert_eq!(logged().matches("the reload failed").count(), 6);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g37_the_watch_overtakes_its_own_reload_that_is_retrying() -> Result<(), Error> {
    let (secret, log) = (Secret::new(), Log::new());
    let registry = secret
        .builder()
        .register(client(&log).retry(Restart::at_most(20)))
        .watch(ms(100))
        .build()?;
    registry.start().await?;
    secret.set("mistyped");
    sleep(20_050).await;
    secret.set("right again");
    sleep(1000).await;
    assert_eq!(log.at("try right again"), 20_200);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g28_an_edit_goes_with_the_bean_that_it_names() -> Result<(), Error> {
    let site = Site::start().await;
    site.registry.set_primary::<Pool>("pool[audit]")?;
    let stub = Component::value(Database { url: "stub".into() });
    site.registry
        .restart_with("features::reload::Database[databases.audit]", stub)
        .await?;
    site.reload(&FIRST.replace("hi", "ho")).await?;
    assert_eq!(site.registry.get::<Pool>().await?.0, "stub");

    site.reload(&FIRST[..FIRST.find("[databases.audit]").unwrap()])
        .await?;
    assert_eq!(site.registry.get::<Pool>().await?.0, "a");
    site.reload(FIRST).await?;
    assert_eq!(site.registry.select("audit").get::<Pool>().await?.0, "b");
    assert_eq!(
        site.registry.get::<Pool>().await.err().map(|it| it.kind()),
        Some(ErrorKind::Ambiguous)
    );
    site.registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g39_what_a_change_removes_is_freed_and_its_place_goes_to_no_old_supplier()
-> Result<(), Error> {
    let site = Site::start().await;
    let tenant = |number: u32| {
        FIRST
            .replace("audit", &format!("t{number}"))
            .replace("'b'", &format!("'secret {number}'"))
    };
    site.reload(&tenant(0)).await?;
    let first = site.registry.select("t0");
    let bean = Arc::downgrade(&first.get::<Database>().await?);
    let supplier = first.construct::<Vec<Supplier<Pool>>>().await?.remove(0);
    for number in 1..5 {
        site.reload(&tenant(number)).await?;
        assert_eq!(
            supplier.get().await.err().map(|it| it.kind()),
            Some(ErrorKind::Stopped)
        );
        assert_eq!(
            site.registry
                .select(format!("t{number}"))
                .get::<Pool>()
                .await?
                .0,
            format!("secret {number}")
        );
    }
    assert!(bean.upgrade().is_none());
    site.reload(&tenant(0)).await?;
    assert_eq!(supplier.get().await?.0, "secret 0");

    let replaced = Arc::new(String::from("replaced"));
    site.registry
        .restart_with("greeter", Component::from_arc(replaced.clone()))
        .await?;
    site.registry
        .restart_with("greeter", Component::value(String::new()))
        .await?
        .finished()
        .await?;
    site.reload(FIRST).await?;
    assert_eq!(Arc::strong_count(&replaced), 1);
    site.registry.shutdown().await?;
    assert_eq!(site.log.of("open").len(), site.log.of("close").len());
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g39_a_request_keeps_a_removed_bean_while_others_come_and_go() -> Result<(), Error> {
    let site = Site::start().await;
    let scope = site.registry.open_request()?;
    scope.select("audit").get::<Pool>().await?;
    for number in 0..5 {
        fs::write(
            site.folder.path().join("app.toml"),
            FIRST
                .replace("audit", &format!("t{number}"))
                .replace("'b'", "'other'"),
        )
        .unwrap();
        site.registry.reload().await?;
        sleep(1).await;
        assert_eq!(scope.select("audit").get::<Pool>().await?.0, "b");
    }
    assert_eq!(site.log.of("close"), ["other"; 4]);
    scope.close().await?;
    site.registry.shutdown().await
}
