//! Follows the guide as a reader would, and writes the service as it is after each step to `OUT_DIR/step_N`.
//!
//! A block whose first line is a comment with a path under `src/` is that whole file. A `diff` block has hunks that
//! each begin with `@@` and a path.

use std::{collections::BTreeMap, env, fs, path::Path};

const GUIDE: &str = "../../docs/guide.md";

/// The text of each file, by its path.
type Files = BTreeMap<String, String>;

fn main() {
    println!("cargo::rerun-if-changed={GUIDE}");
    let guide = fs::read_to_string(GUIDE).unwrap().replace("\r\n", "\n");
    let out = env::var_os("OUT_DIR").unwrap();
    let mut files = Files::new();
    for section in guide.split("\n## ") {
        // Every second part between the fences is code.
        for block in section.split("```").skip(1).step_by(2) {
            follow(block, &mut files);
        }
        let number = section.split('.').next().unwrap();
        if let Ok(step) = number.parse::<u8>() {
            write(&Path::new(&out).join(format!("step_{step}")), &files);
        }
    }
}

fn follow(block: &str, files: &mut Files) {
    let (language, code) = block.split_once('\n').unwrap();
    let first_line = code.lines().next().unwrap();
    let path = first_line.trim_start_matches(['/', '#', ' ']);
    if language == "diff" {
        for hunk in code.split("@@ ").skip(1) {
            apply(hunk, files);
        }
    } else if path.starts_with("src/") {
        files.insert(path.into(), code.into());
    } else {
        assert!(!language.starts_with("rust"), "no file is named:\n{code}");
    }
}

fn apply(hunk: &str, files: &mut Files) {
    let (path, lines) = hunk.split_once('\n').unwrap();
    let without = |sign: char| -> String {
        let kept = lines.lines().filter(|line| !line.starts_with(sign));
        kept.flat_map(|line| [&line[1..], "\n"]).collect()
    };
    let before = without('+');
    let file = files.get_mut(path).expect(hunk);
    let places = file.matches(&before).count();
    assert_eq!(places, 1, "this must fit in one place:\n{hunk}");
    *file = file.replace(&before, &without('-'));
}

fn write(folder: &Path, files: &Files) {
    if folder.exists() {
        fs::remove_dir_all(folder).unwrap();
    }
    fs::create_dir_all(folder.join("src")).unwrap();
    for (path, text) in files {
        fs::write(folder.join(path), text).unwrap();
    }
}
