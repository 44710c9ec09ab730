//! CI also runs this with `--profile lto`, where the linker drops all that it can.

use std::sync::Arc;

use registry::{Dependency, Registry, checked, component, disposes};

#[test]
fn components_that_no_code_refers_to_are_still_found() {
    let registry = Registry::builder()
        .discover("init_test_plugin")
        .build()
        .unwrap();
    let names: Vec<_> = registry
        .components()
        .components
        .iter()
        .map(|it| it.name.as_str().replace("init_test_plugin::", ""))
        .collect();
    assert_eq!(
        names,
        [
            "infra::zebra",
            "infra::aardvark",
            "infra::nested::THIRD",
            "infrastructure::ELSEWHERE"
        ]
    );
}

#[derive(Dependency)]
struct Numbers(Vec<Arc<u8>>);

#[component]
fn count(numbers: Numbers) -> usize {
    numbers.0.len()
}

#[disposes(count)]
fn forget(_: &usize) {}

#[test]
fn discovering_all_finds_each_linked_crates_components_once() {
    let registry = Registry::builder()
        .module(checked![count])
        .discover_all()
        .build()
        .unwrap();
    assert_eq!(registry.components().components.len(), 5);
    assert!(init_test_plugin::COMPONENTS.is_empty());
}
