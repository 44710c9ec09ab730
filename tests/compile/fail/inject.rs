use std::sync::Arc;

use init_async::component;

struct Settings { port: u16 }

#[component]
fn reference(_settings: &Settings) -> u8 { 1 }

#[component]
fn unknown(#[inject(tags = "a")] _n: Arc<u8>) -> u8 { 1 }

#[component]
fn two_ways(#[inject(default, skip)] _n: Arc<u8>) -> u8 { 1 }

#[component]
fn untyped(#[inject(with = |settings| settings.port)] _port: u16) -> u8 { 1 }

#[component]
fn no_path(#[inject(pick = Settings)] _port: u16) -> u8 { 1 }

#[component]
fn no_such_field(#[inject(pick = Settings.prot)] _port: u16) -> u8 { 1 }

#[component]
fn borrowed_argument(#[call] _name: &str) {}

#[component]
fn both(#[call] #[inject(tag = "a")] _n: u8) {}

fn main() {}
