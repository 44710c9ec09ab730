//! Variables with one underscore where two were meant.

use std::collections::HashMap;

use init_async::{
    config::{Setting, Sources},
    *,
};
use insta::assert_snapshot;

use crate::{refusal, toml, warnings};

#[derive(serde::Deserialize)]
struct Db {
    url: String,
    max_connections: Option<u32>,
    pool: Option<Pool>,
}

#[derive(serde::Deserialize)]
struct Pool {
    size: u32,
}

/// Gives what `tell` says of the builder that `app` makes, where a `.env` file has `variable` over `file`.
fn told(
    tell: fn(Builder) -> String,
    file: &str,
    variable: &str,
    app: fn(Sources) -> Builder,
) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(".env");
    std::fs::write(&path, variable).unwrap();
    tell(app(toml(file).env_file(&path, "APP"))).replace(path.to_str().unwrap(), ".env")
}

fn bean(sources: Sources) -> Builder {
    Registry::builder().config(sources).config_bean::<Db>("db")
}

#[test]
fn a_variable_with_one_underscore_for_two() {
    let variable = "APP_DB_MAX_CONNECTIONS=5";
    assert_snapshot!(told(refusal, "db.url = 'a'", variable, |it| bean(
        it.strict()
    )));
    assert!(told(warnings, "db.url = 'a'", variable, bean).contains("DB__MAX_CONNECTIONS"));
}

#[test]
fn the_variable_that_was_meant_is_named_however_the_key_is_read() {
    let setting = |sources| {
        let reader = Component::mapped(|_: Setting<Option<u32>>| ()).arg(0, "db.max_connections");
        Registry::builder().config(sources).register(reader)
    };
    assert!(
        told(warnings, "", "APP_DB_MAX_CONNECTIONS=5", setting).contains("DB__MAX_CONNECTIONS")
    );
    assert!(told(refusal, "", "APP_DB_URL=a", bean).contains("DB__URL"));
    assert!(told(refusal, "db.max_connections = 1", "APP_DB_URL=a", bean).contains("DB__URL"));
    let nested = "db = { url = 'a', pool.size = 1 }";
    assert!(told(warnings, nested, "APP_DB_POOL_SIZE=5", bean).contains("DB__POOL__SIZE"));
}

#[test]
fn a_variable_that_only_begins_alike_is_left_alone() {
    for variable in [
        "APP_DB_PROXY=a",
        "APP_DBURL_X=a",
        "APP_DB__MAX_CONNECTIONS=5",
    ] {
        assert_eq!(told(warnings, "db.url = 'a'", variable, bean), "");
    }
    let map = |sources| {
        Registry::builder()
            .config(sources)
            .config_bean::<HashMap<String, String>>("db")
    };
    assert_eq!(told(warnings, "db.url = 'a'", "APP_DB_PROXY=a", map), "");
}

#[test]
fn a_variable_is_matched_with_its_own_bean_among_many() {
    let beans = |sources| {
        Registry::builder()
            .config(sources)
            .config_beans::<Db>("dbs")
    };
    let table = "dbs = { a1.url = 'a', a10.url = 'a', b.url = 'a' }";
    let list = "dbs = [{ name = 'a', url = 'a' }, { name = 'b', url = 'a' }]";
    for (file, variable, meant) in [
        (table, "APP_DBS_A10_URL=b", "APP_DBS__A10__URL"),
        (table, "APP_DBS_A1_URL=b", "APP_DBS__A1__URL"),
        (list, "APP_DBS_1_URL=b", "APP_DBS__1__URL"),
    ] {
        let told = told(warnings, file, variable, beans);
        assert!(told.contains(meant), "{variable}: {told}");
    }
    let in_a_list = |sources| {
        let reader = Component::mapped(|_: Setting<u32>| ()).arg(0, "dbs[0].pool.size");
        Registry::builder().config(sources).register(reader)
    };
    let told = told(refusal, list, "APP_DBS__0__POOL_SIZE=5", in_a_list);
    assert!(told.contains("APP_DBS__0__POOL__SIZE"), "{told}");
}

#[test]
fn a_variable_with_one_underscore_after_the_name_of_a_bean() {
    let beans = |sources| {
        Registry::builder()
            .config(sources)
            .config_beans::<Db>("dbs")
    };
    assert_snapshot!(told(
        refusal,
        "dbs.main.url = 'a'",
        "APP_DBS__MAIN_URL=b",
        beans
    ));
}

#[test]
fn a_switch_with_one_underscore_for_two() {
    let worker = |sources| {
        let worker = Component::action(async || {}).enabled_by("worker.enabled");
        Registry::builder().config(sources).register(worker)
    };
    assert_snapshot!(told(
        warnings,
        "worker.enabled = true",
        "APP_WORKER_ENABLED=false",
        worker
    ));
}
