//! Any bytes give a tree or an error with a place, and a secret among them shows nowhere.

use super::*;

/// The secret is made of one letter that no message has, so that any piece of it gives itself away.
const SAMPLES: [(&str, &str); 4] = [
    (
        "a.toml",
        "[db]\nport = 1\npassword = \"ßßß\"\npeer = 'ßßß'\nmode = { Retry = 2 }\n[[list]]\na.b = [1.5, true]\n",
    ),
    (
        "a.json",
        "{\"db\": {\"port\": 1, \"password\": \"ßßß\", // note\n\"peer\": \"ßßß\"}, \"list\": [{\"a\": null}]}",
    ),
    (
        "a.yaml",
        "base: &base {port: 1}\ndb:\n  <<: *base\n  password: ßßß\n  peer: \"ßßß\"\nlist:\n- a.b: [1.5, ~]\n- |\n  x\n",
    ),
    (
        ".env",
        "export A_DB__PORT=1\nA_DB__PASSWORD=ßßß\nA_DB__PEER=\"ßßß\" # note\nA_LIST__0='$x'\n",
    ),
];

/// Those that could turn a value into a key, which messages do name, are left out where a secret is planted.
const MARKS: &[u8] = b"{}[]\"'#&*!|>%@`\\$-?~<. \t";

#[test]
fn any_bytes_give_a_tree_or_a_located_error_and_never_the_secret() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(13));
    let (logged, _guard) = crate::support::capture_tracing();
    let (mut trees, mut errors) = (0, 0);
    for round in 0..4000 {
        let (name, sample) = SAMPLES[round % SAMPLES.len()];
        let has_secret = round % 8 < 4;
        let mut bytes = if has_secret {
            sample.into()
        } else {
            sample.replace('ß', "s").into_bytes()
        };
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..=bytes.len());
            match (has_secret, random.u8(..4)) {
                (true, _) | (_, 0) => bytes.insert(at, random.choice(MARKS).copied().unwrap()),
                (_, 1) => bytes.insert(at, random.u8(..)),
                (_, 2) => drop(bytes.drain(at..bytes.len().min(at + 3))),
                _ => drop(
                    bytes.splice(
                        at..at,
                        sample
                            .bytes()
                            .skip(random.usize(..sample.len()))
                            .take(9)
                            .filter(u8::is_ascii),
                    ),
                ),
            }
        }
        let path = folder.path().join(name);
        std::fs::write(&path, &bytes).unwrap();
        let sources = if name == ".env" {
            Sources::new().env_file(&path, "A")
        } else {
            Sources::new().file(&path)
        };
        let builder = || Registry::builder().config(sources.clone());
        let mut shown = format!(
            "{sources:?} {:?} {:?}",
            builder(),
            builder().config_bean::<Db>("db").build()
        );
        match builder().build() {
            Ok(registry) => {
                trees += 1;
                shown += &format!(
                    "{registry:?} {:?}",
                    registry
                        .construct::<Keys>()
                        .now_or_never()
                        .unwrap()
                        .unwrap()
                );
            }
            Err(error) => {
                errors += 1;
                let line = error
                    .to_string()
                    .split(&format!("{name}:"))
                    .nth(1)
                    .and_then(|rest| rest.chars().next());
                assert!(
                    line.is_some_and(|c| c.is_ascii_digit()),
                    "{:?}: {error}",
                    String::from_utf8_lossy(&bytes)
                );
                shown += &format!("{error:?}");
            }
        }
        assert!(
            !shown.contains('ß'),
            "{:?}: {shown}",
            String::from_utf8_lossy(&bytes)
        );
    }
    assert!(
        trees > 400 && errors > 400 && !logged().contains('ß'),
        "{trees} trees, {errors} errors"
    );
}
