#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "admin")]
pub mod admin;
#[cfg(feature = "cli")]
pub mod cli;
#[cfg(all(unix, feature = "systemd"))]
pub mod systemd;

/// Compiles and runs the code in the manual's page.
#[cfg(all(doctest, feature = "admin", feature = "cli"))]
#[doc = include_str!("../../../docs/operations.md")]
mod manual {}
