use init_async::*;
use init_test_plugin as _;

mod app {
    use std::sync::Arc;

    use init_async::{Supplier, component};

    #[component]
    const DB: u8 = 1;

    #[component(decorator)]
    fn doubled(db: Arc<u8>, by: Arc<i8>) -> u8 {
        *db * by.unsigned_abs()
    }

    #[component]
    const FACTOR: i8 = 2;

    #[component(name = "cli")]
    fn cli(_: Supplier<u8>) -> u16 {
        2
    }

    #[component(eager, name = "server")]
    fn server(_: Arc<u8>, _certificate: Arc<String>) -> u32 {
        3
    }
}

#[tokio::test]
async fn components_of_another_crate_are_found_in_a_stable_order() -> Result<(), Error> {
    let registry = Registry::builder()
        .discover("init_test_plugin::infra")
        .discover("init_test_plugin::infra::nested")
        .build()?;
    assert_eq!(
        registry
            .all::<u8>()
            .await?
            .iter()
            .map(|it| **it)
            .collect::<Vec<_>>(),
        [1, 2, 3]
    );
    assert_eq!(
        *registry
            .select("init_test_plugin::infra::nested::THIRD")
            .get::<u8>()
            .await?,
        3
    );
    Ok(())
}

#[test]
fn a_path_that_finds_nothing_explains_linking() {
    let error = Registry::builder()
        .discover("init_test_plugin::infr")
        .build()
        .unwrap_err();
    insta::assert_snapshot!(error);
}

#[test]
fn a_relative_path_is_told_to_be_absolute_and_not_to_link_a_crate() {
    for path in ["crate::app", "self", "super::app", ""] {
        let error = Registry::builder()
            .discover(path)
            .build()
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("begins with the crate's name") && !error.contains(" as _;"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn only_roots_and_what_they_need_are_taken_and_validated() -> Result<(), Error> {
    let all = || Registry::builder().discover("features::discovery::app");
    assert_eq!(all().build().unwrap_err().kind(), ErrorKind::Missing);
    assert_eq!(
        all().root("server").build().unwrap_err().kind(),
        ErrorKind::Missing
    );
    assert!(
        all()
            .root("clii")
            .build()
            .unwrap_err()
            .to_string()
            .contains(r#"did you mean "cli""#)
    );

    let slice = all().root("cli").build()?;
    slice.start().await?;
    assert_eq!(*slice.get::<u8>().await?, 2);
    assert_eq!(
        slice.explain("server")?.component.status,
        Status::LeftOut("no root needs it".into())
    );
    assert!(
        slice
            .get::<u32>()
            .await
            .unwrap_err()
            .to_string()
            .contains("`server` would match, but was left out")
    );

    let narrow = all().root(Selector::of::<i8>()).build()?;
    assert!(narrow.first::<u8>().await?.is_none());
    Ok(())
}
