//! A request scope that is half closed: its later layers are in use while its earlier ones stop.

use std::{
    future::poll_fn,
    sync::{
        Arc, Barrier,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Poll,
};

use init_async::*;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_change_that_shifts_the_layers_keeps_the_order_and_what_is_closed() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("top").service(),
        log.part("middle").service(),
        log.part("done").lazy("first").request(),
        log.part("first")
            .lazy("late")
            .disposes(100, End::Well)
            .request(),
        log.part("late")
            .needs("last")
            .disposes(10, End::Well)
            .request(),
        log.part("last").request(),
    ]);
    let scope = registry.open_request()?;
    let [done, first, late, last] =
        ["done", "first", "late", "last"].map(|name| scope.select(name));
    drop((
        done.get::<Unit>().await?,
        first.get::<Unit>().await?,
        last.get::<Unit>().await?,
    ));
    let meanwhile = async {
        sleep(50).await;
        registry.replace("middle", log.part("middle").lazy("done").service())?;
        registry.replace("top", log.part("top").needs("middle").service())?;
        assert_eq!(
            done.get::<Unit>().await.unwrap_err().kind(),
            ErrorKind::ScopeClosed
        );
        late.get::<Unit>().await?;
        sleep(55).await;
        // The closing now counts in the new layers.
        assert_eq!(
            done.get::<Unit>().await.unwrap_err().kind(),
            ErrorKind::ScopeClosed
        );
        last.get::<Unit>().await.map(drop)
    };
    tokio::try_join!(scope.close(), meanwhile)?;
    assert_eq!(log.of("up"), ["done", "first", "last", "late"]);
    assert_eq!(
        [
            log.at("down first"),
            log.at("down late"),
            log.at("closing last")
        ],
        [100, 110, 110]
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_scope_of_many_components_finds_each_in_every_layer() -> Result<(), Error> {
    const COUNT: usize = 40;
    let log = Log::new();
    let link = |at: usize| {
        let part = log.part(&at.to_string()).disposes(10, End::Well);
        if at + 1 < COUNT {
            part.lazy(&(at + 1).to_string())
        } else {
            part
        }
        .request()
    };
    let registry = (0..COUNT)
        .map(link)
        .fold(Registry::builder(), Builder::register)
        .build()?;
    let scope = registry.open_request()?;
    let lookups: Vec<_> = (0..COUNT).map(|at| scope.select(at.to_string())).collect();
    // Out of order, and but for two: one is first asked for long before its turn, and one just before.
    for at in (0..COUNT)
        .map(|step| step * 7 % COUNT)
        .filter(|at| ![5, 33].contains(at))
    {
        lookups[at].get::<Unit>().await?;
    }
    let meanwhile = async {
        sleep(5).await;
        for closing in 0..COUNT {
            for (at, lookup) in lookups
                .iter()
                .enumerate()
                .filter(|(at, _)| *at != 5 || closing >= 4)
                .flat_map(|it| [it; 2])
            {
                let found = lookup
                    .get::<Unit>()
                    .await
                    .map(|unit| unit.name.clone())
                    .map_err(|error| error.kind());
                assert_eq!(
                    found,
                    if at > closing {
                        Ok(at.to_string())
                    } else {
                        Err(ErrorKind::ScopeClosed)
                    }
                );
            }
            sleep(10).await;
        }
        Ok(())
    };
    tokio::try_join!(scope.close(), meanwhile)?;
    assert_eq!(
        log.of("down"),
        (0..COUNT).map(|at| at.to_string()).collect::<Vec<_>>()
    );
    assert_eq!(log.of("up").len(), COUNT);
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn disposers_that_keep_waking_themselves_starve_no_other_task() -> Result<(), Error> {
    // They spin until another task has had ten turns.
    async fn spinner(turns: Arc<AtomicUsize>) -> Instance<()> {
        let mut polls = 0;
        Instance::new(()).on_dispose(move |_| {
            poll_fn(move |cx| {
                polls += 1;
                assert!(polls < 10_000, "starved");
                cx.waker().wake_by_ref();
                if turns.load(Relaxed) < 10 {
                    Poll::Pending
                } else {
                    Poll::Ready(())
                }
            })
        })
    }
    let registry = Registry::builder()
        .value(AtomicUsize::new(0))
        .register(Component::service(spinner))
        .build()?;
    let (scope, turns) = (
        registry.open_request()?,
        registry.get::<AtomicUsize>().await?,
    );
    drop((scope.get::<()>().await?, scope.get::<()>().await?));
    let other = tokio::spawn(async move {
        while turns.fetch_add(1, Relaxed) < 10 {
            tokio::task::yield_now().await;
        }
    });
    scope.close().await?;
    other.await.unwrap();
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_provider_that_blocks_past_the_end_of_its_scope_gives_scope_closed() -> Result<(), Error>
{
    let blocks = |gate: Arc<Barrier>| async move {
        gate.wait();
        gate.wait();
        std::future::pending::<Instance<u8>>().await
    };
    let registry = Registry::builder()
        .value(Barrier::new(2))
        .register(Component::request(blocks))
        .build()?;
    let (scope, gate) = (registry.open_request()?, registry.get::<Barrier>().await?);
    let (asker, (report, asked)) = (scope.clone(), tokio::sync::oneshot::channel());
    let runtime = tokio::runtime::Handle::current();
    std::thread::spawn(move || report.send(runtime.block_on(asker.get::<u8>())));
    gate.wait();
    assert_eq!(scope.close().await.unwrap_err().kind(), ErrorKind::Timeout);
    gate.wait();
    assert_eq!(
        asked.await.unwrap().unwrap_err().kind(),
        ErrorKind::ScopeClosed
    );
    registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn what_is_left_after_a_change_goes_by_the_new_layers() -> Result<(), Error> {
    let log = Log::new();
    let registry = registry([
        log.part("top").service(),
        log.part("middle").service(),
        log.part("first")
            .lazy("a")
            .lazy("b")
            .disposes(100, End::Well)
            .request(),
        log.part("a").disposes(10, End::Well).request(),
        log.part("b").request(),
    ]);
    let scope = registry.open_request()?;
    scope.select("first").get::<Unit>().await?;
    scope.select("a").get::<Unit>().await?;
    scope.select("b").get::<Unit>().await?;
    let meanwhile = async {
        sleep(50).await;
        registry.replace("middle", log.part("middle").lazy("b").service())?;
        registry.replace("top", log.part("top").needs("middle").service())
    };
    tokio::try_join!(scope.close(), meanwhile)?;
    assert_eq!([log.at("closing a"), log.at("closing b")], [100, 110]);
    registry.shutdown().await
}
