//! Providers with many inputs, of which one may have to wait, fail, or go untaken.

use init_async::*;

use crate::support::*;

/// `top` needs `count` inputs of three scopes in turn. The one at `odd` takes `millis`, and ends as `end`.
fn with_inputs(log: &Log, count: usize, odd: usize, (millis, end): (u64, End)) -> Registry {
    let top = (0..count).fold(log.part("top"), |top, n| top.needs(&n.to_string()));
    let input = |n: usize| {
        let part = log.part(&n.to_string());
        [Part::service, Part::singleton, Part::request][n % 3](if n == odd {
            part.builds(millis, end)
        } else {
            part
        })
    };
    (0..count)
        .map(input)
        .fold(builder([top.request()]), Builder::register)
        .build()
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn inputs_keep_their_order_and_are_built_once_whichever_has_to_wait() -> Result<(), Error> {
    for (count, odd) in (1..=10).flat_map(|count| (0..=count).map(move |odd| (count, odd))) {
        let log = Log::new();
        let registry = with_inputs(&log, count, odd, (5, End::Well));
        let scope = registry.open_request()?;
        let held: Vec<_> = scope
            .select("top")
            .get::<Unit>()
            .await?
            .held
            .iter()
            .map(|it| it.name.clone())
            .collect();
        assert_eq!(held, (0..count).map(|n| n.to_string()).collect::<Vec<_>>());
        scope.close().await?;
        registry.shutdown().await?;
        assert_eq!(
            ["begin", "down", "drop"].map(|verb| log.of(verb).len()),
            [count + 1; 3],
            "{count}, {odd}"
        );
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g6_g12_the_inputs_before_one_that_fails_are_disposed_and_dropped() -> Result<(), Error> {
    for odd in 0..8 {
        let log = Log::new();
        let registry = with_inputs(&log, 8, odd, (0, End::Error));
        let scope = registry.open_request()?;
        let error = scope.select("top").get::<Unit>().await.unwrap_err();
        assert_eq!(path(&error), ["top", &odd.to_string()]);
        scope.close().await?;
        registry.shutdown().await?;
        assert_eq!(
            ["up", "down", "drop"].map(|verb| log.of(verb).len()),
            [odd; 3]
        );
    }
    Ok(())
}

#[tokio::test]
async fn g10_an_input_that_only_orders_a_service_is_let_go() -> Result<(), Error> {
    let log = Log::new();
    let bare = Component::service(|| async { Instance::new(1_u8) }).after("first");
    let registry = builder([
        log.part("first").singleton(),
        log.part("hooked").service().after("first"),
    ])
    .register(bare)
    .build()?;
    registry.get::<u8>().await?;
    unit(&registry, "hooked").await?;
    registry.shutdown().await?;
    assert_eq!(log.of("drop"), ["hooked", "first"]);
    Ok(())
}
