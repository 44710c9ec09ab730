//! The attributes and derives, and finding what they declared.

mod discover;
pub mod support;

/// Makes a struct of dependencies a [`Dependency`](trait@crate::Dependency).
///
/// Its fields take the same `#[inject(..)]` as a [component](macro@crate::component)'s parameters, and
/// may be such structs themselves.
///
/// ```
/// # use std::{collections::HashMap, sync::Arc};
/// # use init_async::{Component, Dependency, Registry};
/// #[derive(Dependency)]
/// struct Ports {
///     #[inject(tag = "http")]
///     http: Arc<u16>,
///     by_name: HashMap<String, Arc<u16>>,
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder()
///     .register(Component::value(80_u16).name("http"))
///     .register(Component::value(22_u16).name("ssh"))
///     .build()?;
/// let (ports, host) = registry.construct::<(Ports, Option<Arc<String>>)>().await?;
/// assert_eq!((*ports.http, *ports.by_name["ssh"], host), (80, 22, None));
/// # registry.shutdown().await }
/// ```
pub use init_macros::Dependency;
/// A [module](crate::Builder::module) of [attributed components](macro@crate::component), whose wiring the compiler checks.
///
/// A required dependency that none of them provides, a cycle, and a singleton that holds something request-scoped or
/// keyed are then errors of `cargo check`. A type that is registered elsewhere, such as a value or a config bean, goes
/// in the list after `extern`. axum handlers with `#[handler]` can be listed too, and an entry may have a `#[cfg(..)]`. As with
/// discovery, a [`root`](crate::Builder::root) keeps only those that it needs.
///
/// ```
/// use std::sync::Arc;
/// use init_async::{Registry, checked, component};
///
/// struct Url(&'static str);
/// struct Db;
///
/// #[component]
/// async fn db(url: Arc<Url>) -> std::io::Result<Db> { Ok(Db) }
///
/// #[component(eager)]
/// struct Repo(Arc<Db>);
///
/// # fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().value(Url("sqlite::memory:")).module(checked![db, Repo, extern Url]).build()?;
/// # Ok(()) }
/// ```
///
/// # What is left to `build()`
///
/// It sees through aliases, contracts and primaries, and judges parameters and fields that are an `Arc`, a
/// [`Named`](crate::Named) or a [`Supplier`](crate::Supplier). `build()` still checks everything, and alone checks:
///
/// - parameters with a tag, optional ones, lists, settings, derived structs, `#[inject]` methods, `after` and `per`;
/// - which of several providers is meant if none is `primary`, since a wiring file may say;
/// - cycles and captives that lead through a factory, a decorator or an `extern` type;
/// - the parameters of a consumer's source, and a singleton that holds a job;
/// - the needs of a component that is `driven_by`, a `fallback` or `when_available`;
/// - all needs, if any component in the list has more than three contracts.
///
/// The list is judged as a whole wiring, before any root, replacement or wiring file. So if a primary or a binding outside
/// it takes the place of a listed provider, list that type as `extern` too. The components and their types must be
/// visible where the list is.
pub use init_macros::checked;
/// Declares a component where it lives.
///
/// It goes on a function (async or not), a struct, a const, a static, or an `impl` block. The item
/// stays as written, and gains `item::component()`, which gives its [`Component`](crate::Component).
/// [`Builder::discover`](crate::Builder::discover) registers all of a module's at once.
///
/// ```
/// use std::sync::Arc;
/// use init_async::{Registry, component};
///
/// trait Store: Send + Sync {}
/// struct Db;
/// impl Store for Db {}
///
/// #[component(name = "url")]
/// const URL: &str = "sqlite::memory:";
///
/// #[component(tags = ["db/main"], provides = [dyn Store], dispose = close_db)]
/// async fn open_db(#[inject(tag = "url")] url: Arc<&'static str>) -> std::io::Result<Db> {
///     Ok(Db)
/// }
///
/// async fn close_db(db: &Db) {}
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().register(URL::component()).register(open_db::component()).build()?;
/// registry.select("db/main").get::<dyn Store>().await?;
/// # registry.shutdown().await }
/// ```
///
/// A function may return `T`, `Arc<T>`, `Instance<T>` or `Instances<T>`, an `Option` of one of the first
/// three if there may be no value, or a `Result` of any of these under any alias. A static provides a clone of itself or, if it is not `Clone`, `&'static T`. For a
/// function, const or static, the attribute declares a type of the same name, which hides a module
/// or crate of that name.
///
/// # Options
///
/// | Option | Plain form |
/// |---|---|
/// | `singleton` (the default), `eager`, `service`, `request`, `action`, `decorator`, `per_injection_point` | that constructor of `Component` |
/// | `consumer = (source, jobs)`, on a handler whose first parameter is `Arc<Job>` | [`Component::consumer`](crate::Component::consumer) |
/// | `scheduled = schedule`, an expression that may use `?` | [`Component::scheduled`](crate::Component::scheduled) |
/// | `name = ".."` (by default, the module path and the item's name) | `.name(..)` |
/// | `tags = [..]`, `provides = [dyn A, dyn B]`, `after = [..]`, `before = [..]` | one call for each entry |
/// | `primary`, `fallback`, `when_available`, `critical`, `exclusive`, `on_open`, `rerun`, `on_one_replica`, `per = Key`, `retry = ..`, `driven_by = Type`, `wrapping = ..` | that method |
/// | `warm_up`, `outermost`, `enabled_by = ".."` (feature `config`) | that method |
/// | `activation_timeout = ..`, `dispose_timeout = ..`, with a `Duration` or `None` | that method |
/// | `dispose = path`, to a function of `Arc<T>` or `&T`, async or not | `Instance::on_dispose` |
/// | `every = (period, path)`, `cron = ("0 3 * * *", "UTC", path)`, to such a function | `Instance::every`, `Instance::cron` |
/// | `rebuilding_task = (restart, path)`, to one that also takes the token | `Instance::with_rebuilding_task` |
/// | `backing_task = path`, to the same kind | `Instance::with_backing_task` |
///
/// # Parameters and fields
///
/// | `#[inject(..)]` | Gives | Plain form |
/// |---|---|---|
/// | `tag = ".."`, `tag = [A, "b"]` | the match with these tags | `.arg(..)` |
/// | `default`, `default = expression` | that, if nothing matches | `OrDefault<T>`, `Option<Arc<T>>` |
/// | `pick = Type.field.field` | a clone of that part of a component | `.answer(n, Component::mapped(..))` |
/// | `with = \|a: Arc<A>, b: Arc<B>\| ..` | what the closure makes of its dependencies | the same |
/// | `setting = "path.in.config"` | one value of the configuration (feature `config`) | `Setting<T>` |
/// | `skip` | `Default::default()` | |
///
/// ```
/// # use std::sync::{Arc, atomic::AtomicU64};
/// # use init_async::{Registry, component};
/// struct Settings { host: String, port: u16 }
///
/// #[component]
/// struct Client {
///     #[inject(pick = Settings.port)]
///     port: u16,
///     #[inject(with = |it: Arc<Settings>| format!("http://{}", it.host))]
///     url: String,
///     #[inject(tag = "retries", default = Arc::new(3))]
///     retries: Arc<u32>,
///     #[inject(skip)]
///     calls: AtomicU64,
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().value(Settings { host: "a".into(), port: 80 }).register(Client::component()).build()?;
/// let client = registry.get::<Client>().await?;
/// assert_eq!((client.port, &*client.url, *client.retries), (80, "http://a", 3));
/// # registry.shutdown().await }
/// ```
///
/// # Constructors and hooks
///
/// In an `impl` block that has the attribute, `#[component]` marks the constructor, unless the struct
/// itself is the component. `#[inject]` methods and then `#[post_construct]` methods run before anyone
/// else sees the value, which the constructor must then return bare or in a `Result`. `#[pre_destroy]`
/// methods are its disposers. Each may be async, and may return `Result<(), E>`.
///
/// ```
/// # use std::sync::Arc;
/// # use init_async::{Registry, component};
/// struct Cache { size: usize, warm: bool }
///
/// #[component]
/// impl Cache {
///     #[component(eager)]
///     fn new() -> Self { Self { size: 0, warm: false } }
///
///     #[inject]
///     fn set_size(&mut self, size: Arc<usize>) { self.size = *size }
///
///     #[post_construct]
///     async fn warm_up(&mut self) { self.warm = self.size > 0 }
///
///     #[pre_destroy]
///     async fn flush(&self) -> std::io::Result<()> { Ok(()) }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().value(8_usize).register(Cache::component()).build()?;
/// assert!(registry.get::<Cache>().await?.warm);
/// # registry.shutdown().await }
/// ```
///
/// # Function components
///
/// With `#[call]` on some parameters, the component is a [`Function`](crate::Function) of those, and
/// the others are injected once. `#[call(merge = Type)]` also injects a `Type`, and extends the
/// argument with its entries at each call.
///
/// ```
/// # use std::sync::Arc;
/// # use init_async::{Function, Registry, component};
/// #[component]
/// async fn total(rate: Arc<u32>, #[call] hours: u32, #[call(merge = Vec<Arc<u8>>)] fees: Vec<Arc<u8>>) -> u32 {
///     *rate * hours + fees.iter().map(|fee| u32::from(**fee)).sum::<u32>()
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().value(50_u32).value(2_u8).register(total::component()).build()?;
/// let total = registry.get::<Function<(u32, Vec<Arc<u8>>), u32>>().await?;
/// assert_eq!(total.call((2, vec![Arc::new(1)])).await, 103);
/// # registry.shutdown().await }
/// ```
pub use init_macros::component;
/// Declares the disposer of a [`#[component]`](macro@crate::component) of the same crate, from the other side.
///
/// The function takes the value as `Arc<T>` or `&T`. A component can have one such disposer.
///
/// ```
/// # use init_async::{component, disposes};
/// # struct Db;
/// #[component]
/// async fn open_db() -> Db { Db }
///
/// #[disposes(open_db)]
/// async fn close_db(db: &Db) -> std::io::Result<()> { Ok(()) }
/// # fn main() {}
/// ```
pub use init_macros::disposes;
