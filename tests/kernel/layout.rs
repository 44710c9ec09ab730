//! The modules of `init-async`, and the parts of its kernel, form no cycle, and only features name a feature.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

/// Each may use only those before it.
const MODULES: &str = "rt error instance kernel inject function provider component leases linked \
                       health inspect signals handles jobs registry builder";
const KERNEL: &str = "store generation host disposal scope_manager activation lifecycle";
const FEATURES: [&str; 9] = [
    "text_file",
    "macros",
    "axum",
    "builtins",
    "config",
    "cron",
    "metrics",
    "tonic",
    "wiring",
];

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("init-async/src")
}

fn children(folder: &Path) -> BTreeSet<String> {
    let stem = |entry: fs::DirEntry| {
        entry
            .path()
            .file_stem()
            .unwrap()
            .to_str()
            .unwrap()
            .to_owned()
    };
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| stem(entry.unwrap()))
        .collect()
}

/// The code of a module's own file, without its comments.
fn own_code(path: &Path) -> String {
    let file = fs::read_to_string(path.with_extension("rs")).unwrap_or_default();
    file.lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect()
}

fn code(path: &Path) -> String {
    children(path)
        .iter()
        .fold(own_code(path), |all, child| all + &code(&path.join(child)))
}

/// The first name of each path that begins with `root`.
fn used(code: &str, root: &str) -> BTreeSet<String> {
    let name = |path: &str| {
        path.trim_start()
            .chars()
            .take_while(|c| c.is_alphanumeric() || *c == '_')
            .collect()
    };
    let mut names = BTreeSet::new();
    // A macro's `$crate` is resolved where it is expanded, and the log's target is only text.
    for path in code
        .replace("$crate", "")
        .replace("\"init_async::kernel", "")
        .split(root)
        .skip(1)
    {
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
    let modules: Vec<_> = MODULES.split_whitespace().collect();
    let expected = modules
        .iter()
        .chain(&FEATURES)
        .chain(&["lib"])
        .map(|name| name.to_string())
        .collect();
    assert_eq!(children(&source()), expected);

    for (at, module) in modules.iter().enumerate() {
        let code = code(&source().join(module));
        // Messages name what is linked even if `discover` was never called.
        assert!(
            !code.contains("cfg(feature") || *module == "linked",
            "`{module}` names a feature"
        );
        for name in used(&code, "crate::") {
            assert!(modules[..=at].contains(&&*name), "`{module}` uses `{name}`");
        }
    }
    for feature in FEATURES {
        for name in used(&code(&source().join(feature)), "crate::") {
            assert!(
                !modules.contains(&&*name),
                "the feature `{feature}` uses the private `{name}`"
            );
        }
    }
}

#[test]
fn the_parts_of_the_kernel_use_only_those_before_them() {
    let (kernel, parts) = (
        source().join("kernel"),
        KERNEL.split_whitespace().collect::<Vec<_>>(),
    );
    assert_eq!(
        children(&kernel),
        parts
            .iter()
            .chain(&["mod"])
            .map(|name| name.to_string())
            .collect()
    );

    for (at, part) in parts.iter().enumerate() {
        let (folder, all) = (kernel.join(part), code(&kernel.join(part)));
        assert!(
            !all.contains("super::super"),
            "`{part}` has a path that this test cannot follow"
        );
        // What the kernel exports is no part, so going round by that fails too.
        for name in used(&all, "kernel::").union(&used(&own_code(&folder.join("mod")), "super::")) {
            assert!(parts[..=at].contains(&&**name), "`{part}` uses `{name}`");
        }
    }
}
