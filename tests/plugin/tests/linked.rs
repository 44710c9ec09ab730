//! CI also runs this with `--profile lto`, where the linker drops all that it can.

use init_async::Registry;
use init_test_plugin as _;

#[test]
fn components_that_no_code_refers_to_are_still_found() {
    let registry = Registry::builder().discover("init_test_plugin").build().unwrap();
    let names: Vec<_> =
        registry.components().components.iter().map(|it| it.name.as_str().replace("init_test_plugin::", "")).collect();
    assert_eq!(names, ["infra::zebra", "infra::aardvark", "infra::nested::THIRD", "infrastructure::ELSEWHERE"]);
}
