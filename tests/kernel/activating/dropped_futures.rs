//! The futures of providers and disposers are dropped, whether or not they had to wait.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use init_async::*;

use crate::support::End;

/// Unlike an `async` block, it keeps what it holds until it is dropped.
struct Handmade<T> {
    _held: Arc<()>,
    waits: bool,
    end: End,
    output: Option<T>,
}

impl<T: Unpin> Future for Handmade<T> {
    type Output = Result<T, &'static str>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if std::mem::take(&mut self.waits) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        assert_ne!(self.end, End::Panic, "planted");
        Poll::Ready(
            self.output
                .take()
                .filter(|_| self.end == End::Well)
                .ok_or("planted"),
        )
    }
}

#[tokio::test(start_paused = true)]
async fn a_future_is_dropped_however_and_whenever_it_ends() -> Result<(), Error> {
    let ends = [
        (End::Well, None, None),
        (
            End::Error,
            Some(ErrorKind::Provider),
            Some(ErrorKind::Dispose),
        ),
        (End::Panic, Some(ErrorKind::Panic), Some(ErrorKind::Panic)),
    ];
    for (waits, (end, provided, disposed)) in [false, true]
        .into_iter()
        .flat_map(|waits| ends.map(|it| (waits, it)))
    {
        let provider = move |_held| Handmade {
            _held,
            waits,
            end,
            output: Some(Instance::new(0_u8)),
        };
        let disposing = move |_held| async move {
            Instance::new(0_u16).on_dispose(move |_| Handmade {
                _held,
                waits,
                end,
                output: Some(()),
            })
        };
        let builder = Registry::builder().value(());
        let registry = builder
            .register(Component::request(provider))
            .register(Component::request(disposing))
            .build()?;
        let (held, scope) = (registry.get::<()>().await?, registry.open_request()?);
        let unheld = Arc::strong_count(&held);

        assert_eq!(
            scope.get::<u8>().await.err().map(|error| error.kind()),
            provided
        );
        assert_eq!(Arc::strong_count(&held), unheld);
        scope.get::<u16>().await?;
        assert_eq!(
            scope.close().await.err().map(|error| error.kind()),
            disposed
        );
        assert_eq!(Arc::strong_count(&held), unheld);
        registry.shutdown().await?;
    }
    Ok(())
}
