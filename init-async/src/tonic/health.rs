//! `grpc.health.v1.Health`, answered from the registry's readiness.

use std::{pin::pin, time::Duration};

use ::tonic::{Request, Response, Status};
use futures_util::{
    StreamExt,
    future::select,
    stream::{self, BoxStream},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_check_response::ServingStatus,
    health_server::{Health, HealthServer},
};

use crate::{
    Lookup, ShutdownHandle, State, async_trait,
    axum::{KeepsConnection, unhindered},
};

/// How often a watch runs the checks.
const PERIOD: Duration = Duration::from_secs(1);

/// The standard health service. It says `SERVING` exactly when the registry [is ready](crate::Health::is_ready),
/// for the server as a whole and for each of the full names in `services`.
///
/// A `Watch` runs the checks each second. At a shutdown it says `NOT_SERVING` at once. It ends with the drain
/// delay, so that it holds up no drain.
pub fn health<L: Into<Lookup>>(lookup: L, services: &[&str]) -> HealthServer<impl Health + use<L>> {
    let services = services
        .iter()
        .chain(&[""])
        .map(|&name| name.into())
        .collect();
    HealthServer::new(Readiness {
        lookup: lookup.into(),
        services,
    })
}

struct Readiness {
    lookup: Lookup,
    services: Vec<String>,
}

async fn status(lookup: &Lookup, is_known: bool) -> ServingStatus {
    if !is_known {
        ServingStatus::ServiceUnknown
    } else if lookup.state() == State::Running && lookup.health().await.is_ready() {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    }
}

#[async_trait]
impl Health for Readiness {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match status(
            &self.lookup,
            self.services.contains(&request.get_ref().service),
        )
        .await
        {
            ServingStatus::ServiceUnknown => Err(Status::not_found("no such service")),
            status => {
                let response = HealthCheckResponse {
                    status: status.into(),
                };
                Ok(Response::from_parts(
                    Default::default(),
                    response,
                    unhindered(request.extensions()),
                ))
            }
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let lookup = self.lookup.clone();
        let shutdown = self.lookup.construct().await?;
        let watch = Watch {
            lookup,
            shutdown,
            is_known: self.services.contains(&request.get_ref().service),
            said: None,
        };
        let changes = stream::unfold(watch, |mut watch| async move {
            let status = watch.next_change().await?.into();
            Some((Ok(HealthCheckResponse { status }), watch))
        });
        // At a shutdown it has a last word first.
        let draining = super::draining(&request);
        let shutdown = self.lookup.construct::<ShutdownHandle>().await?;
        let replaced = async move {
            draining.begun().await;
            if shutdown.is_requested() {
                std::future::pending::<()>().await;
            }
        };
        let mut response = Response::new(changes.take_until(replaced).boxed());
        // A client that checks health would answer `GOAWAY` by connecting and watching again, without a pause.
        response.extensions_mut().insert(KeepsConnection);
        Ok(response)
    }
}

struct Watch {
    lookup: Lookup,
    shutdown: ShutdownHandle,
    is_known: bool,
    said: Option<ServingStatus>,
}

impl Watch {
    /// `None` once there will be no more.
    async fn next_change(&mut self) -> Option<ServingStatus> {
        loop {
            let is_last = self.shutdown.is_requested();
            let now = status(&self.lookup, self.is_known).await;
            if self.said.replace(now) != Some(now) {
                return Some(now);
            } else if is_last {
                self.shutdown.drain_delay_ended().await;
                return None;
            }
            select(
                pin!(self.shutdown.requested()),
                pin!(tokio::time::sleep(PERIOD)),
            )
            .await;
        }
    }
}
