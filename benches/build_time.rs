//! The clean debug build of a first program, against that of froodi's. Both use the same Tokio features.

use std::{fs, path::Path, process::Command, time::Instant};

const FROODI: &str = r#"
use froodi::{DefaultScope::App, Inject, async_impl::Container, registry};

struct Name(&'static str);
struct Greeting(String);

#[tokio::main]
async fn main() {
    let container = Container::new(registry! {
        scope(App) [
            provide(async || Ok(Name("world"))),
            provide(async |Inject(name): Inject<Name>| Ok(Greeting(format!("hello, {}", name.0)))),
        ],
    });
    println!("{}", container.get::<Greeting>().await.unwrap().0);
    container.close().await;
}
"#;

fn seconds(dependency: &str, tokio: &str, program: &str) -> f64 {
    let folder = tempfile::tempdir().unwrap();
    let package = "[package]\nname = 'first'\nedition = '2024'\n[[bin]]\nname = 'first'\npath = 'main.rs'";
    let manifest = format!("{package}\n[dependencies]\n{dependency}\ntokio = {{ version = '1', features = {tokio} }}");
    fs::write(folder.path().join("Cargo.toml"), manifest).unwrap();
    fs::write(folder.path().join("main.rs"), program).unwrap();
    let cargo = |verb| {
        let status = Command::new(env!("CARGO"))
            .args([verb, "--quiet"])
            .current_dir(&folder)
            .env_remove("CARGO_TARGET_DIR")
            .status();
        assert!(status.unwrap().success());
    };
    cargo("fetch");
    let began = Instant::now();
    cargo("build");
    began.elapsed().as_secs_f64()
}

fn main() {
    let init = format!("init-async = {{ path = {:?} }}", Path::new(env!("CARGO_MANIFEST_DIR")).join("../init-async"));
    let froodi = "froodi = { version = '=1.0.0-beta.20', features = ['async'] }";
    println!("| Clean debug build, with Tokio's features | init | froodi | Ratio | Target |\n|---|---|---|---|---|");
    for tokio in ["['macros', 'rt-multi-thread', 'time']", "['full']"] {
        let (ours, theirs) =
            (seconds(&init, tokio, include_str!("../examples/ticker.rs")), seconds(froodi, tokio, FROODI));
        let verdict = if ours <= theirs { "met" } else { "MISSED" };
        println!("| `{tokio}` | {ours:.1} s | {theirs:.1} s | {:.2}× | ≤ 1×: {verdict} |", ours / theirs);
    }
}
