use init_async::component;

#[component(eagre)]
fn unknown() -> u8 { 1 }

#[component(eager, service)]
fn two_scopes() -> u8 { 1 }

#[component(name = "a", name = "b")]
fn twice() -> u8 { 1 }

#[component(name)]
fn no_value() -> u8 { 1 }

#[component(wrapping = "smtp")]
fn no_decorator() -> u8 { 1 }

#[component(action, provides = [dyn Send])]
fn provides_nothing() {}

fn main() {}
