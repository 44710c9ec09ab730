use init_async::component;

#[component(eager, outermost = true)]
struct Telemetry;

#[component(eager, enabled_by)]
struct Worker;

fn main() {}
