//! What an upgraded connection goes on using, after the scope of its request has closed.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
};

use axum::{http::StatusCode, response::Response};
use futures_util::future::{Either, select};

use super::unsettled::Unsettled;
use crate::{CancellationToken, InUse};

/// The layer leaves this in the extensions of a response that upgrades its connection, for the server to take.
#[derive(Clone)]
pub(super) struct Upgrading(Arc<Mutex<Option<Upgraded>>>);

pub(super) struct Upgraded {
    _in_use: InUse,
    replaced: CancellationToken,
    cut: Pin<Box<dyn Future<Output = ()> + Send>>,
}

impl Upgrading {
    /// `is_connect` says that the request's method is `CONNECT`, which any success upgrades.
    pub(super) fn note(response: &mut Response, is_connect: bool, scope: &Unsettled) {
        let status = response.status();
        let upgrades =
            status == StatusCode::SWITCHING_PROTOCOLS || (is_connect && status.is_success());
        // An inner layer has closed the scope, and was the last that could still keep it in use.
        if upgrades && response.extensions().get::<Self>().is_none() {
            let upgraded = Upgraded {
                _in_use: scope.keep_in_use(),
                replaced: scope.replaced(),
                cut: Box::pin(scope.cut()),
            };
            response
                .extensions_mut()
                .insert(Self(Arc::new(Mutex::new(Some(upgraded)))));
        }
    }

    pub(super) fn take<B>(response: &mut Response<B>) -> Option<Upgraded> {
        let Self(upgraded) = response.extensions_mut().remove()?;
        upgraded
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take()
    }
}

impl Upgraded {
    /// Calls `replaced` when something that it uses has been, and completes when the connection must be cut.
    pub(super) async fn until_cut(mut self, replaced: impl FnOnce()) -> Self {
        let was_replaced = matches!(
            select(std::pin::pin!(self.replaced.cancelled()), &mut self.cut).await,
            Either::Left(_)
        );
        if was_replaced {
            replaced();
            self.cut.as_mut().await;
        }
        self
    }
}
