//! Configurations of any size, in each notation.

use std::path::Path;

use init_async::{Registry, config::Sources};

pub const NOTATIONS: [&str; 4] = ["toml", "json", "yaml", "env"];

/// Each is three keys, and ten times as many are compared with these.
pub const FEW_BEANS: usize = 2_000;

#[derive(serde::Deserialize)]
#[allow(dead_code, reason = "it is only read")]
struct Database {
    url: String,
    port: u16,
    tls: bool,
}

/// Writes a file, which is laid over itself so that every key is merged.
pub fn write(folder: &Path, notation: &str, beans: usize) -> Sources {
    let entry = |n| match notation {
        "toml" => format!("[dbs.db{n}]\nurl = 'host{n}'\nport = 5432\ntls = true\n"),
        "json" => format!("\"db{n}\": {{\"url\": \"host{n}\", \"port\": 5432, \"tls\": true}},\n"),
        "yaml" => format!("  db{n}:\n    url: host{n}\n    port: 5432\n    tls: true\n"),
        _ => format!(
            "APP_DBS__DB{n}__URL=host{n}\nAPP_DBS__DB{n}__PORT=5432\nAPP_DBS__DB{n}__TLS=true\n"
        ),
    };
    let (entries, path) = (
        (0..beans).map(entry).collect::<String>(),
        folder.join(format!("{beans}.{notation}")),
    );
    let text = match notation {
        "json" => format!("{{\"dbs\": {{{entries}}}}}"),
        "yaml" => format!("dbs:\n{entries}"),
        _ => entries,
    };
    std::fs::write(&path, text).unwrap();
    let add = |sources: Sources| {
        if notation == "env" {
            sources.env_file(&path, "APP")
        } else {
            sources.file(&path)
        }
    };
    add(add(Sources::new()))
}

pub fn build(sources: &Sources) {
    Registry::builder()
        .config(sources.clone())
        .config_beans::<Database>("dbs")
        .build()
        .unwrap();
}
