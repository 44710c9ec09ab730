//! The command line, through the example `shop`, which `cargo test` builds.

use std::{fs, io, process::Command};

use tempfile::TempDir;

/// The working directory of a shop.
struct Shop(TempDir);

struct Ended {
    code: Option<i32>,
    out: String,
    errors: String,
}

impl Shop {
    fn without_secrets() -> Self {
        let shop = Self(tempfile::tempdir().unwrap());
        shop.write("shop.toml", "port = 80\nkey = 'tls.key'\ndb.url = 'main'");
        shop
    }

    fn new() -> Self {
        let shop = Self::without_secrets();
        fs::create_dir(shop.0.path().join("secrets")).unwrap();
        shop.write("secrets/db.password", "hunter\n2");
        shop.write("tls.key", "key");
        shop
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn command(&self, arguments: &str) -> Command {
        let test = std::env::current_exe().unwrap();
        let mut command = Command::new(test.ancestors().nth(2).unwrap().join("examples/shop"));
        command.current_dir(&self.0).args(arguments.split(' '));
        command
    }

    fn run(&self, arguments: &str) -> Ended {
        let output = self.command(arguments).output().unwrap();
        Ended {
            code: output.status.code(),
            out: String::from_utf8(output.stdout).unwrap(),
            errors: String::from_utf8(output.stderr).unwrap(),
        }
    }

    #[track_caller]
    fn out(&self, arguments: &str) -> String {
        let ended = self.run(arguments);
        assert_eq!((ended.code, &*ended.errors), (Some(0), ""));
        ended.out
    }

    #[track_caller]
    fn fails(&self, arguments: &str, code: i32, cause: &str) {
        let ended = self.run(arguments);
        assert_eq!((ended.code, &*ended.out), (Some(code), ""));
        assert!(ended.errors.contains(cause), "{}", ended.errors);
    }
}

#[test]
fn check_calls_no_provider_and_names_what_is_wrong() {
    let shop = Shop::new();
    assert_eq!(
        shop.out("check"),
        "The wiring is valid, with 6 component(s).\n"
    );
    shop.fails("--set port=high check", 1, "`port` in --set");
    Shop::without_secrets().fails("check", 1, "secrets");
}

#[test]
fn check_without_secrets_lists_what_is_absent_and_still_fails_for_what_is_wrong() {
    let shop = Shop::without_secrets();
    let out = shop.out("check --without-secrets");
    let (_, unchecked) = out.split_once("Not checked:\n").unwrap();
    assert_eq!(unchecked.lines().count(), 4, "{out}");
    for absent in ["secrets is absent", "`db.password`", "`key`", "warnings"] {
        assert!(unchecked.contains(absent), "{out}");
    }
    shop.fails("--set port=high check --without-secrets", 1, "`port`");
    shop.fails("--config typo.toml check --without-secrets", 1, "typo.toml");
    shop.write("shop.toml", "");
    assert!(
        shop.out("check --without-secrets")
            .contains("`port` is not set")
    );
}

#[test]
fn the_warnings_of_the_build_go_to_standard_error() {
    let shop = Shop::new();
    for command in ["check", "graph", "components", "explain pool"] {
        let ended = shop.run(&format!("--set db.uri=main {command}"));
        assert_eq!(ended.code, Some(0));
        assert_eq!(
            ended.errors.matches("did you mean").count(),
            1,
            "{}",
            ended.errors
        );
        assert!(ended.errors.contains("db.uri") && !ended.out.contains("db.uri"));
    }
    let in_ci = Shop::without_secrets()
        .run("--set db.password=x --set db.uri=main check --without-secrets");
    assert!(in_ci.errors.contains("db.uri"), "{}", in_ci.errors);
}

#[test]
fn the_wiring_is_printed() {
    let shop = Shop::new();
    assert!(shop.out("graph").starts_with("digraph"));
    assert!(shop.out("graph --format mermaid").starts_with("flowchart"));
    let graph: serde_json::Value = serde_json::from_str(&shop.out("graph --format json")).unwrap();
    assert_eq!(graph["components"].as_array().unwrap().len(), 6);
    assert!(shop.out("components").contains("\nmigrate "));
    assert!(shop.out("explain pool").contains("needed by:\n    migrate"));
    shop.fails("explain pol", 1, "did you mean \"pool\"");
}

#[test]
fn values_are_printed_only_on_request() {
    let shop = Shop::new();
    let keys = shop.out("config");
    assert!(
        keys.contains("port         shop.toml:1\n") && !keys.contains("hunter"),
        "{keys}"
    );
    assert!(shop.out("config --show-values").contains(r#""hunter\n2""#));
}

#[test]
fn values_lie_over_files_and_those_over_the_environment() {
    let shop = Shop::new();
    shop.write("site.yaml", "port: 2\ndb:\n  url: site");
    let mut command =
        shop.command("--set port=1 --set port=a=3 --config site.yaml config --show-values");
    let out = command
        .env("SHOP_DB__URL", "variable")
        .output()
        .unwrap()
        .stdout;
    let out = String::from_utf8(out).unwrap();
    let words = out.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(words.contains(r#"db.url site.yaml:3 "site""#), "{out}");
    assert!(words.contains(r#"port --set "a=3""#), "{out}");
}

#[test]
fn run_starts_only_its_root_and_telemetry_and_needs_only_their_settings() {
    let shop = Shop::new();
    shop.write("shop.toml", "db.url = 'main'");
    assert_eq!(
        shop.out("run migrate"),
        "telemetry is up\nconnected to main\nmigrated\n"
    );
    assert_eq!(shop.out("run pool"), "telemetry is up\nconnected to main\n");
    let refused = shop.run("--set db.password= run migrate");
    assert_eq!(refused.code, Some(1));
    assert!(refused.errors.contains("password was refused"));
    shop.fails("run migrat", 1, "migrate");
}

#[cfg(feature = "admin")]
#[tokio::test]
async fn run_does_not_bind_the_port_of_a_running_services_admin_page() {
    use clap::Parser;
    use init_async::{Component, Registry, config::Sources};

    #[derive(Parser)]
    struct Arguments {
        #[command(subcommand)]
        command: init_ops::cli::Command,
    }

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let admin = init_ops::admin::Admin::new().address(taken.local_addr().unwrap());
    let app = |_| {
        Registry::builder()
            .register(admin.server())
            .register(Component::action(async || ()).name("migrate"))
    };
    let command = Arguments::parse_from(["shop", "run", "migrate"]).command;
    let code = command.execute(Sources::new(), app).await;
    assert_eq!(code, std::process::ExitCode::SUCCESS);
}

#[test]
fn a_mistake_in_the_arguments_gives_code_2() {
    let shop = Shop::new();
    shop.fails("--set port check", 2, "server.port=8080");
    shop.fails("--set =1 check", 2, "server.port=8080");
    shop.fails("graph --format png", 2, "mermaid");
    shop.fails("run", 2, "ROOT");
    assert!(shop.out("--help").starts_with("A small shop"));
}

#[test]
fn a_closed_pipe_is_no_error() {
    let shop = Shop::new();
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let output = shop.command("graph").stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_an_error() {
    let shop = Shop::new();
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let output = shop.command("graph").stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
}
