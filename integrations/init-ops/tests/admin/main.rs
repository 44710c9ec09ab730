//! The admin page, over real connections to servers that the tests start on loopback.

mod actions;
mod browser;
mod client;
mod data;
mod guards;
mod keys;
mod leases;
mod service;
