//! Everything built on the kernel: attributes, composition, factories, configuration and integrations.

mod attributes;
mod builtins;
mod changes;
mod checked;
mod composition;
mod config;
mod cron;
mod discovery;
mod factories;
mod grpc;
mod health;
mod http;
mod inspection;
mod jobs;
mod leases;
mod metrics;
mod mistakes;
mod reload;
mod schedules;
mod starting;
#[path = "../support/mod.rs"]
mod support;
mod wiring;
