//! The modules of `init-async` form no cycle, and only features name a feature.

use std::{collections::BTreeSet, fs, path::Path};

/// Each may use only those before it.
const MODULES: &str = "unwind rt trail first_poll value error instance kernel inject function provider component \
                       health inspect signals handles registry builder";
const FEATURES: [&str; 6] = ["text_file", "macros", "axum", "builtins", "config", "wiring"];

/// The code of a module, without its comments.
fn code(path: &Path) -> String {
    let file = fs::read_to_string(path.with_extension("rs")).unwrap_or_default();
    let own: String = file.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let entries = fs::read_dir(path).into_iter().flatten();
    let below: BTreeSet<_> = entries.map(|entry| entry.unwrap().path().with_extension("")).collect();
    below.iter().fold(own, |all, path| all + &code(path))
}

/// The first name of each path from the crate's root.
fn used(code: &str) -> BTreeSet<String> {
    let name = |path: &str| path.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let mut names = BTreeSet::new();
    // A macro's `$crate` is resolved where it is expanded.
    for path in code.replace("$crate", "").split("crate::").skip(1) {
        names.insert(name(path));
        let mut depth = 0;
        for (at, c) in path.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => names.extend([name(&path[at + 1..])]),
                _ => {}
            }
        }
    }
    names.remove("");
    names
}

#[test]
fn modules_use_only_those_below_them_and_features_only_the_public_api() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("init-async/src");
    let modules: Vec<_> = MODULES.split_whitespace().collect();
    let stem = |entry: fs::DirEntry| entry.path().file_stem().unwrap().to_str().unwrap().to_owned();
    let found: BTreeSet<_> = fs::read_dir(&source).unwrap().map(|entry| stem(entry.unwrap())).collect();
    assert_eq!(found, modules.iter().chain(&FEATURES).chain(&["lib"]).map(|name| name.to_string()).collect());

    for (at, module) in modules.iter().enumerate() {
        let code = code(&source.join(module));
        assert!(!code.contains("cfg(feature"), "`{module}` names a feature");
        for name in used(&code) {
            assert!(modules[..=at].contains(&&*name), "`{module}` uses `{name}`");
        }
    }
    for feature in FEATURES {
        for name in used(&code(&source.join(feature))) {
            assert!(!modules.contains(&&*name), "the feature `{feature}` uses the private `{name}`");
        }
    }
}
