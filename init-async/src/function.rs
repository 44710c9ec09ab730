//! Components that are functions.

use std::{any::type_name, fmt, pin::Pin};

type Call<Args, Out> = dyn Fn(Args) -> Pin<Box<dyn Future<Output = Out> + Send>> + Send + Sync;

/// An async function whose dependencies have been injected. `Args` are given at each call, as a
/// tuple if there are several. [`Component::function`](crate::Component::function) provides one.
pub struct Function<Args, Out>(Box<Call<Args, Out>>);

impl<Args, Out> Function<Args, Out> {
    /// Wraps a closure.
    pub fn new<Fut>(function: impl Fn(Args) -> Fut + Send + Sync + 'static) -> Self
    where
        Fut: Future<Output = Out> + Send + 'static,
    {
        Self(Box::new(move |args| Box::pin(function(args))))
    }

    /// Calls it.
    pub async fn call(&self, args: Args) -> Out {
        self.0(args).await
    }
}

impl<Args, Out> fmt::Debug for Function<Args, Out> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(type_name::<Self>())
    }
}

/// Adapts `function` for [`Component::function`](crate::Component::function), so that at each call
/// its first argument is extended with what `entries` makes of the injected dependencies.
///
/// ```
/// # use std::sync::Arc;
/// # use init_async::{Component, Function, Registry, merge_first};
/// async fn send(headers: Vec<String>, body: &'static str) -> String {
///     format!("{} {body}", headers.join(","))
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let standard = |all: Vec<Arc<String>>| all.into_iter().map(|header| header.to_string());
/// let registry = Registry::builder()
///     .value(String::from("agent"))
///     .register(Component::function(merge_first(standard, send)))
///     .build()?;
/// let send = registry.get::<Function<(Vec<String>, &str), String>>().await?;
/// assert_eq!(send.call((vec!["accept".into()], "hi")).await, "accept,agent hi");
/// # registry.shutdown().await }
/// ```
pub fn merge_first<Deps, Entries, Merged, Rest, Fut>(
    entries: impl Fn(Deps) -> Entries,
    function: impl Fn(Merged, Rest) -> Fut,
) -> impl Fn(Deps, (Merged, Rest)) -> Fut
where
    Entries: IntoIterator,
    Merged: Extend<Entries::Item>,
{
    move |dependencies, (mut first, rest)| {
        first.extend(entries(dependencies));
        function(first, rest)
    }
}

/// Like [`merge_first`], for the last argument.
///
/// ```
/// # use std::{collections::BTreeMap, sync::Arc};
/// # use init_async::{Component, Function, Registry, merge_last};
/// type Limits = BTreeMap<String, Arc<u32>>;
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let limit = merge_last(|all: Limits| all, |name: &'static str, limits: Limits| async move { *limits[name] });
/// let registry = Registry::builder()
///     .register(Component::value(5_u32).name("retries"))
///     .register(Component::function(limit))
///     .build()?;
/// let limit = registry.get::<Function<(&str, Limits), u32>>().await?;
/// assert_eq!(limit.call(("retries", Limits::new())).await, 5);
/// # registry.shutdown().await }
/// ```
pub fn merge_last<Deps, Entries, Merged, Rest, Fut>(
    entries: impl Fn(Deps) -> Entries,
    function: impl Fn(Rest, Merged) -> Fut,
) -> impl Fn(Deps, (Rest, Merged)) -> Fut
where
    Entries: IntoIterator,
    Merged: Extend<Entries::Item>,
{
    move |dependencies, (rest, mut last)| {
        last.extend(entries(dependencies));
        function(rest, last)
    }
}
