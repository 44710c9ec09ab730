use std::sync::Arc;

use init_async::{Registry, Supplier, checked, component};

struct Db;
#[derive(Clone, PartialEq, Eq, Hash)]
struct Tenant;

#[component]
fn repo(_: Arc<Db>) -> u8 { 1 }

#[component]
struct Lazy(Supplier<Db>);

#[component]
struct Own(Arc<Own>);

#[component(per = Tenant)]
struct Pool;

#[component]
struct Report(Arc<Pool>);

fn main() {
    let _ = Registry::builder().module(checked![repo]);
    let _ = Registry::builder().module(checked![Lazy]);
    let _ = Registry::builder().module(checked![Own]);
    let _ = Registry::builder().module(checked![Pool, Report]);
    let _ = Registry::builder().module(checked![repo, Db]);
    let _ = Registry::builder().module(checked![repo, extern Db, repo]);
}
