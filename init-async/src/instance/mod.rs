//! What providers return.

mod hooks;
mod journal;
mod lease_board;
mod periodic;
mod restart;
mod returns;
mod shared_schedule;
mod value;

use std::{fmt, marker::PhantomData, sync::Arc};

use futures_util::FutureExt;
pub use hooks::Outcome;
pub(crate) use hooks::{
    Check, Disposer, HookFuture, Hooks, Position, Raw, Reporter, Setback, Supervision, Task,
};
use init_core::Tag;
pub(crate) use journal::{Entry, Journal, Work};
pub(crate) use lease_board::{LeaseBoard, LeaseEntry};
pub use lease_board::{LeaseInfo, LeaseState};
pub(crate) use periodic::{Period, keep_schedule};
pub use periodic::{Timetable, Upcoming};
pub(crate) use restart::RECOVERED;
pub use restart::Restart;
pub(crate) use returns::Asynchronous;
pub use returns::{Completion, IntoInstance, Shareable};
pub(crate) use returns::{Produced, Yield};
pub(crate) use shared_schedule::{Reached, SharedTimes};
use tokio_util::sync::CancellationToken;
pub(crate) use value::{Contract, Contracts, Input, Member, Value, WeakValue};

/// A value, with the work that belongs to its life: tasks, disposers and health checks.
///
/// Nothing attached here runs unless the instance is returned from a provider.
///
/// ```
/// # use init_async::Instance;
/// # struct Pool;
/// # impl Pool { async fn connect() -> std::io::Result<Self> { Ok(Pool) } async fn close(&self) {} }
/// async fn pool() -> std::io::Result<Instance<Pool>> {
///     Ok(Instance::new(Pool::connect().await?).on_dispose(|pool| async move { pool.close().await }))
/// }
/// ```
#[must_use = "an instance does nothing until a provider returns it"]
pub struct Instance<T: ?Sized> {
    raw: Raw,
    value: PhantomData<fn() -> Arc<T>>,
}

impl<T: Shareable + 'static> Instance<T> {
    /// Wraps a value.
    #[inline]
    pub fn new(value: T) -> Self {
        Self {
            raw: Raw::bare(Value::new(value)),
            value: PhantomData,
        }
    }
}

impl<T: ?Sized + Shareable + 'static> Instance<T> {
    /// Wraps a value that is already shared, or is a trait object.
    pub fn from_arc(value: Arc<T>) -> Self {
        Self {
            raw: Raw::bare(Value::from_arc(value)),
            value: PhantomData,
        }
    }

    /// The value, for a provider that got its instance from elsewhere.
    pub fn value(&self) -> Arc<T> {
        typed(self.raw.value.clone())
    }

    /// Adds a disposer. It runs once, after the instance's tasks have stopped and before anything
    /// that the component depends on is disposed. Several run last first.
    pub fn on_dispose<F, Fut>(self, dispose: F) -> Self
    where
        F: FnOnce(Arc<T>) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.on_outcome(|value, _| dispose(value))
    }

    /// Adds a disposer that is told how the instance's owner ended, to commit or roll back, say.
    ///
    /// ```
    /// # use init_async::{Instance, Outcome};
    /// # struct Tx;
    /// # impl Tx { async fn commit(&self) {} async fn roll_back(&self) {} }
    /// let tx = Instance::new(Tx).on_outcome(|tx, outcome| async move {
    ///     if outcome == Outcome::Succeeded { tx.commit().await } else { tx.roll_back().await }
    /// });
    /// ```
    pub fn on_outcome<F, Fut>(mut self, dispose: F) -> Self
    where
        F: FnOnce(Arc<T>, Outcome) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw.hooks.add_disposer(Box::new(|value, outcome| {
            boxed(dispose(typed(value), outcome))
        }));
        self
    }

    /// Adds a supervised task, which is spawned when the provider returns.
    ///
    /// The token is cancelled when the component's turn to stop comes, and the task is then awaited.
    /// If it fails or panics before that, the registry shuts down. If it returns `Ok` it just ends, which for
    /// a singleton is logged and [listed](crate::ComponentInfo::ended_tasks).
    ///
    /// Across a change it never runs twice at once: it begins after the switch, once its predecessor has ended.
    ///
    /// A block that uses `?` must name its error type once, by ending in `Ok::<_, BoxError>(())`, say.
    pub fn with_task<F, Fut>(mut self, task: F) -> Self
    where
        F: FnOnce(Arc<T>, CancellationToken) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw
            .hooks
            .add_task(Box::new(|value, stop, _| boxed(task(typed(value), stop))));
        self
    }

    /// Adds a task without which the instance does not work, such as a database client's connection.
    ///
    /// It begins with the instance, even one that a change builds aside, so an old one and a new one may run at once. It
    /// outlasts the instance's other tasks and its disposers. Then the token is cancelled, the instance is dropped, and the
    /// task is awaited up to the dispose timeout.
    ///
    /// If it fails or panics, the component is made anew under its [`retry`](crate::Component::retry). With none, that
    /// is the failure of any task.
    ///
    /// ```
    /// # use init_async::Instance;
    /// # struct Client;
    /// # async fn connect() -> std::io::Result<(Client, impl Future<Output = std::io::Result<()>>)> { Ok((Client, async { Ok(()) })) }
    /// async fn client() -> std::io::Result<Instance<Client>> {
    ///     let (client, connection) = connect().await?;
    ///     Ok(Instance::new(client).with_backing_task(|_, _| connection))
    /// }
    /// ```
    pub fn with_backing_task<F, Fut>(mut self, task: F) -> Self
    where
        F: FnOnce(Arc<T>, CancellationToken) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw
            .hooks
            .add_backing_task(Box::new(|value, stop, _| boxed(task(typed(value), stop))));
        self
    }

    /// Like [`with_task`](Self::with_task), but a failure or panic starts the task again, until
    /// `restart` runs out. While it pauses, it shows among the [troubles](crate::Health::troubles).
    pub fn with_restarting_task<F, Fut>(mut self, restart: Restart, mut task: F) -> Self
    where
        F: FnMut(Arc<T>, CancellationToken) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw
            .hooks
            .add_task(Box::new(move |value, stop, report| {
                let value = typed::<T>(value);
                let token = stop.clone();
                Box::pin(restart.supervise(
                    Box::new(move || boxed(task(value.clone(), token.clone()))),
                    stop,
                    report,
                ))
            }));
        self
    }

    /// Like [`with_task`](Self::with_task), but a failure or panic [restarts](crate::Registry::restart) the whole
    /// component and its holders, until `restart` runs out. This is for a connection that has to be made anew.
    ///
    /// Failed rebuilds count too. One of an [exclusive](crate::Component::exclusive) component leaves it and its holders
    /// absent until the next try.
    ///
    /// A keyed instance has its key evicted instead. One that belongs to neither a singleton nor a key fails as
    /// any task does.
    pub fn with_rebuilding_task<F, Fut>(mut self, restart: Restart, task: F) -> Self
    where
        F: FnOnce(Arc<T>, CancellationToken) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw
            .hooks
            .add_task(Box::new(move |value, stop, report| {
                let token = stop.clone();
                Box::pin(restart.rebuild_on_failure(
                    || boxed(task(typed(value), token)),
                    stop,
                    report,
                ))
            }));
        self
    }

    /// Adds a task that is given the means to talk to its supervisor.
    pub(crate) fn with_reporting_task(
        mut self,
        task: impl FnOnce(Arc<T>, CancellationToken, Reporter) -> HookFuture + Send + 'static,
    ) -> Self {
        self.raw.hooks.add_task(Box::new(|value, stop, reporter| {
            task(typed(value), stop, reporter)
        }));
        self
    }

    /// Adds a check for [`Registry::health`](crate::Registry::health) to run.
    ///
    /// Only singletons, keyed instances, and the `service` instances that those own, are checked.
    pub fn with_health_check<F, Fut>(mut self, check: F) -> Self
    where
        F: Fn(Arc<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw
            .hooks
            .add_check(Arc::new(move |value| boxed(check(typed(value)))));
        self
    }
}

fn typed<T: ?Sized + 'static>(value: Value) -> Arc<T> {
    value
        .recover()
        .expect("a hook is given the value of the instance that it was added to")
}

pub(crate) fn boxed(future: impl Future<Output: Completion> + Send + 'static) -> HookFuture {
    Box::pin(future.map(Completion::into_result))
}

impl<T: ?Sized> fmt::Debug for Instance<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Instance<{}>", std::any::type_name::<T>())
    }
}

/// The named instances of a factory. A provider that returns this is a multi-instance factory.
///
/// It runs once in its scope. Lists and selectors see each instance, under its own name and tags as
/// well as the factory's, and all are disposed with the factory.
///
/// ```
/// # use init_async::{Component, Instance, Instances, Registry};
/// struct Shard(u8);
///
/// async fn shards() -> Instances<Shard> {
///     (0..2).map(|n| (format!("shard/{n}"), Instance::new(Shard(n)))).collect()
/// }
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().register(Component::singleton(shards)).build()?;
/// assert_eq!(registry.select("shard/1").get::<Shard>().await?.0, 1);
/// # registry.shutdown().await }
/// ```
#[must_use = "instances do nothing until a provider returns them"]
pub struct Instances<T: ?Sized> {
    members: Vec<Yield>,
    value: PhantomData<fn() -> Arc<T>>,
}

impl<T: ?Sized> Instances<T> {
    /// No instances yet.
    pub fn new() -> Self {
        Self {
            members: Vec::new(),
            value: PhantomData,
        }
    }

    /// Adds an instance. A name used twice fails the activation, and all instances are disposed.
    pub fn push(
        &mut self,
        name: impl Into<Tag>,
        tags: impl IntoIterator<Item = Tag>,
        instance: Instance<T>,
    ) {
        self.members.push(Yield {
            name: name.into(),
            tags: tags.into_iter().collect(),
            raw: instance.raw,
        });
    }
}

impl<T: ?Sized> Default for Instances<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: ?Sized, N: Into<Tag>> Extend<(N, Instance<T>)> for Instances<T> {
    fn extend<I: IntoIterator<Item = (N, Instance<T>)>>(&mut self, named: I) {
        named
            .into_iter()
            .for_each(|(name, instance)| self.push(name, [], instance));
    }
}

impl<T: ?Sized, N: Into<Tag>> FromIterator<(N, Instance<T>)> for Instances<T> {
    fn from_iter<I: IntoIterator<Item = (N, Instance<T>)>>(named: I) -> Self {
        let mut all = Self::new();
        all.extend(named);
        all
    }
}

impl<T: ?Sized> fmt::Debug for Instances<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.members.iter().map(|member| &member.name))
            .finish()
    }
}
