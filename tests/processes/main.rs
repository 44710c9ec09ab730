//! Real processes, and real signals.

#![cfg(unix)]

mod environment;
mod examples;
mod grpc;
mod haproxy;
mod nginx;
mod orders;
mod process;
mod replicas;
mod signals;
mod tenants;
mod unheard;
