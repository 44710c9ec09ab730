//! Guarantee 1, and what each kind of mistake looks like. The snapshots hold real line numbers.

use std::sync::Arc;

use init_async::{
    Builder, Component, ErrorKind, Instance, ProblemKind, Registry, Selector, ShutdownHandle,
    Supplier,
};
use insta::assert_snapshot;

use crate::support::*;

struct Db;
struct Repo;
struct Api;
struct Session;
struct SmtpMailer;
trait Mailer: Send + Sync {}
impl Mailer for SmtpMailer {}

async fn db() -> Instance<Db> {
    Instance::new(Db)
}

async fn repo(_: Arc<Db>) -> Instance<Repo> {
    Instance::new(Repo)
}

async fn api(_: ShutdownHandle, _: Arc<Repo>) -> Instance<Api> {
    Instance::new(Api)
}

#[track_caller]
fn report(kind: ErrorKind, builder: Builder) -> String {
    let error = builder.build().unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    format!("{error:?}")
}

fn stack() -> Builder {
    let builder = Registry::builder().register(Component::eager(api));
    builder.register(Component::service(repo))
}

#[test]
fn missing() {
    let also = Component::mapped(|_: Supplier<Db>| 1_u8).name("audit");
    let first = Component::mapped(|_: Arc<Db>| 1_u16).name("report");
    assert_snapshot!(report(
        ErrorKind::Missing,
        stack().register(first).register(also)
    ));
}

#[test]
fn missing_with_a_near_type() {
    struct Dbs;
    assert_snapshot!(report(ErrorKind::Missing, stack().value(Dbs)));
}

#[test]
fn missing_with_one_arc_too_many() {
    assert_snapshot!(report(ErrorKind::Missing, stack().value(Arc::new(Db))));
}

#[test]
fn missing_contract() {
    let user = Component::mapped(|_: Arc<dyn Mailer>| ()).name("signup");
    assert_snapshot!(report(
        ErrorKind::Missing,
        Registry::builder().value(SmtpMailer).register(user)
    ));
}

#[test]
fn missing_tag() {
    let builder = Registry::builder().register(Component::singleton(db).tag("db/primary"));
    assert_snapshot!(report(
        ErrorKind::Missing,
        builder.register(Component::service(repo).arg(0, "db/primry"))
    ));
}

#[test]
fn missing_after() {
    let builder = Registry::builder().register(Component::action(|| async {}).name("migrate"));
    assert_snapshot!(report(
        ErrorKind::Missing,
        builder.register(Component::eager(db).after("migrat"))
    ));
}

#[test]
fn ambiguous() {
    let builder = stack().register(Component::singleton(db).name("main"));
    assert_snapshot!(report(
        ErrorKind::Ambiguous,
        builder.register(Component::value(Db).name("replica").tag("ro"))
    ));
}

#[test]
fn ambiguous_primaries() {
    let builder = stack().register(Component::singleton(db).primary());
    assert_snapshot!(report(
        ErrorKind::Ambiguous,
        builder.register(Component::value(Db).primary())
    ));
}

#[test]
fn duplicate_name() {
    let builder = Registry::builder().register(Component::value(1).name("port"));
    assert_snapshot!(report(
        ErrorKind::Duplicate,
        builder.register(Component::value("x").name("port"))
    ));
}

#[test]
fn duplicate_function() {
    let builder = stack().register(Component::singleton(db));
    assert_snapshot!(report(
        ErrorKind::Duplicate,
        builder.register(Component::singleton(db))
    ));
}

#[test]
fn cycle() {
    let closes = Component::mapped(|_: Arc<Api>| Db).name("db");
    assert_snapshot!(report(ErrorKind::Cycle, stack().register(closes)));
}

#[test]
fn captive() {
    assert_snapshot!(report(
        ErrorKind::Captive,
        stack().register(Component::request(db))
    ));
}

#[test]
fn unmatched_replacement() {
    let builder = Registry::builder().register(Component::singleton(db).name("database"));
    assert_snapshot!(report(
        ErrorKind::Unmatched,
        builder.replace("databse", Component::value(Db))
    ));
}

#[test]
fn replacement_without_the_contract() {
    let builder =
        Registry::builder().register(Component::value(SmtpMailer).provides::<dyn Mailer>(|it| it));
    assert_snapshot!(report(
        ErrorKind::Invalid,
        builder.replace(Selector::of::<dyn Mailer>(), Component::value(()))
    ));
}

#[test]
fn unmatched_args() {
    let api = Component::eager(api).arg(0, "x").arg(2, "y");
    assert_snapshot!(report(
        ErrorKind::Unmatched,
        Registry::builder().value(Repo).register(api)
    ));
}

#[test]
fn tag_loop() {
    assert_snapshot!(report(
        ErrorKind::Cycle,
        Registry::builder().tag_is_a("a", "b").tag_is_a("b", "a")
    ));
}

#[tokio::test]
async fn an_invocation_lists_all_that_is_lacking() {
    struct Sessions;
    let registry = Registry::builder()
        .value(Sessions)
        .value(1_u8)
        .value(2_u8)
        .build()
        .unwrap();
    let error = registry
        .invoke(|_: Arc<Session>, _: Arc<u8>| async {})
        .await
        .unwrap_err();
    assert_snapshot!(format!("{error:?}"));
}

#[tokio::test(start_paused = true)]
async fn a_failed_start() {
    let log = Log::new();
    let cache = log.part("cache").disposes(0, End::Error).eager();
    let db = log.part("db").builds(5, End::Error).singleton();
    let error = registry([cache, db, log.part("api").needs("db").eager()])
        .start()
        .await
        .unwrap_err();
    assert_snapshot!(format!("{error:?}\n\n{error}"));
}

#[test]
fn g1_every_problem_is_reported_at_once_and_no_provider_runs() {
    let log = Log::new();
    let error = builder([
        log.part("lacks").needs("nothing").eager(),
        log.part("torn").needs("twin").eager(),
        log.part("t1").singleton().tag("twin"),
        log.part("t2").singleton().tag("twin"),
        log.part("t2").singleton(),
        log.part("x").needs("y").singleton(),
        log.part("y").singleton().after("x"),
        log.part("holder").needs("session").singleton(),
        log.part("session").request().arg(3, "z"),
    ])
    .replace("absent", Component::value(()))
    .build()
    .unwrap_err();
    let kinds: Vec<_> = error.problems().iter().map(|it| it.kind()).collect();
    use ProblemKind::*;
    assert_eq!(
        kinds,
        [
            Unmatched, Duplicate, Unmatched, Missing, Ambiguous, Cycle, Captive
        ]
    );
    assert_eq!(error.problems()[5].components(), ["x", "y"]);
    assert!(log.all().is_empty());
}

#[test]
fn a_name_cannot_break_the_report_into_lines() {
    let error = Registry::builder()
        .register(Component::service(repo).name("a\nb\x1b[0m"))
        .build()
        .unwrap_err();
    assert!(
        format!("{error:?}").contains(r"`a\nb\u{1b}[0m`"),
        "{error:?}"
    );
}

#[tokio::test]
async fn a_cause_of_several_lines_is_indented() {
    let failing = Component::singleton(|| async { Err::<Instance<Db>, _>("first\nsecond") });
    let error = Registry::builder()
        .register(failing)
        .build()
        .unwrap()
        .get::<Db>()
        .await
        .err()
        .unwrap();
    assert!(
        format!("{error:?}").ends_with("\n  caused by: first\n    second"),
        "{error:?}"
    );
}

#[tokio::test]
async fn an_arc_too_many_is_pointed_out_in_a_lookup_and_in_a_replacement() {
    let smtp = || {
        Registry::builder().register(Component::value(SmtpMailer).provides::<dyn Mailer>(|it| it))
    };
    let error = smtp()
        .build()
        .unwrap()
        .get::<Arc<SmtpMailer>>()
        .await
        .err()
        .unwrap()
        .to_string();
    assert!(
        error.contains("help: ask for `SmtpMailer`, which comes in an `Arc`"),
        "{error}"
    );

    let stub = Component::value(Arc::new(SmtpMailer) as Arc<dyn Mailer>);
    let error = report(
        ErrorKind::Invalid,
        smtp().replace(Selector::of::<dyn Mailer>(), stub),
    );
    assert!(
        error.contains("`Component::from_arc`") && !error.contains(".provides"),
        "{error}"
    );
}

#[test]
fn what_only_request_scoped_components_lack_may_be_meant_as_given() {
    let hint = |repo| {
        report(ErrorKind::Missing, Registry::builder().register(repo))
            .contains("`Component::given`")
    };
    assert_eq!(
        [Component::request(repo), Component::singleton(repo)].map(hint),
        [true, false]
    );
}
