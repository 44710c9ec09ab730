//! Changes under work that lasts, with the default limits.

mod actions;
mod backing;
mod given_up;
mod keys;
mod readiness;
mod rebuilds;
mod replaced_in_scope;
mod restarts;
mod schedules;
mod tasks;
mod users;

use std::sync::Arc;

use futures_util::FutureExt;
use init_async::*;

use crate::support::*;

const SECOND: u64 = 1000;
const MINUTE: u64 = 60 * SECOND;

async fn start(builder: Builder) -> Registry {
    let registry = builder.build().unwrap();
    registry.start().await.unwrap();
    registry
}

async fn run_in(scope: &RequestScope, name: &'static str) -> Result<usize, Error> {
    Ok(scope.select(name).get::<Unit>().await?.run)
}

/// An open request that has looked `name` up.
async fn user_of(registry: &Registry, name: &'static str) -> RequestScope {
    let scope = registry.open_request().unwrap();
    run_in(&scope, name).await.unwrap();
    scope
}
