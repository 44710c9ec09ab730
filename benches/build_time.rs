//! The clean debug build of a first program, against that of froodi's. Both ask for the same Tokio features.
//!
//! init is taken from the last commit, by its git URL. Cargo builds that as it builds a published crate,
//! whereas it would build a path dependency incrementally, which takes longer.

mod median;

use std::{fs, path::Path, process::Command, time::Instant};

use median::median;

/// Single rounds differ by a fifth on a shared machine.
const ROUNDS: usize = 5;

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
    let package =
        "[package]\nname = 'first'\nedition = '2024'\n[[bin]]\nname = 'first'\npath = 'main.rs'";
    let manifest = format!(
        "{package}\n[dependencies]\n{dependency}\ntokio = {{ version = '1', features = {tokio} }}"
    );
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
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let init = format!(
        "init-async = {{ git = {:?} }}",
        format!("file://{}", checkout.display())
    );
    let froodi = "froodi = { version = '=1.0.0-beta.20', features = ['async'] }";
    println!(
        "| Clean debug build, with Tokio's features | init | froodi | Ratio | Range | Target |"
    );
    println!("|---|---|---|---|---|---|");
    for tokio in ["['macros', 'rt-multi-thread', 'time']", "['full']"] {
        let (ours, theirs) = (
            || seconds(&init, tokio, include_str!("../examples/ticker.rs")),
            || seconds(froodi, tokio, FROODI),
        );
        let round = |number: usize| {
            let early = number.is_multiple_of(2).then(theirs);
            (ours(), early.unwrap_or_else(theirs))
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let (ours, theirs) = (
            median(rounds.iter().map(|it| it.0).collect()),
            median(rounds.iter().map(|it| it.1).collect()),
        );
        let ratios = || rounds.iter().map(|(ours, theirs)| ours / theirs);
        let (ratio, least, most) = (
            median(ratios().collect()),
            ratios().fold(f64::MAX, f64::min),
            ratios().fold(0.0, f64::max),
        );
        let verdict = if ratio <= 1.4 { "met" } else { "MISSED" };
        println!(
            "| `{tokio}` | {ours:.1} s | {theirs:.1} s | {ratio:.2}× | {least:.2}× to {most:.2}× | ≤ 1.4×: {verdict} |"
        );
    }
}
