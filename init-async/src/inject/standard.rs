//! The parameters that are given instances.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, Hash},
    ops::Deref,
    sync::Arc,
};

use init_core::{Cardinality, InjectionPoint, Need, Problem, ProblemKind, Tag};

use super::{Dependency, Needs};
use crate::{
    error::{Error, ErrorKind},
    instance::Shareable,
    kernel::{Found, Resolved},
};

impl<T: ?Sized + Shareable + 'static> Dependency for Arc<T> {
    fn declare(needs: &mut Needs) {
        needs.push(Need::of::<T>(Cardinality::One));
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        resolved.one()
    }
}

impl<T: ?Sized + Shareable + 'static> Dependency for Option<Arc<T>> {
    fn declare(needs: &mut Needs) {
        needs.push(Need::of::<T>(Cardinality::Optional));
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        resolved.optional(false)
    }
}

impl<T: ?Sized + Shareable + 'static> Dependency for Vec<Arc<T>> {
    fn declare(needs: &mut Needs) {
        needs.push(Need::of::<T>(Cardinality::All));
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        resolved.all_found::<T>()?.iter().map(Found::cast).collect()
    }
}

/// Keys are `String`s or [`Tag`]s. Two matches that go by one name are an error.
impl<K, T, S> Dependency for HashMap<K, Arc<T>, S>
where
    K: From<Tag> + Eq + Hash + Send + 'static,
    T: ?Sized + Shareable + 'static,
    S: BuildHasher + Default + Send + 'static,
{
    fn declare(needs: &mut Needs) {
        Vec::<Arc<T>>::declare(needs);
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        by_name(resolved)
    }
}

/// Keys are `String`s or [`Tag`]s. Two matches that go by one name are an error.
impl<K: From<Tag> + Ord + Send + 'static, T: ?Sized + Shareable + 'static> Dependency
    for BTreeMap<K, Arc<T>>
{
    fn declare(needs: &mut Needs) {
        Vec::<Arc<T>>::declare(needs);
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        by_name(resolved)
    }
}

fn by_name<K: From<Tag>, T: ?Sized + 'static, M: FromIterator<(K, Arc<T>)>>(
    resolved: &mut Resolved<'_>,
) -> Result<M, Error> {
    let all = resolved.all_found::<T>()?;
    check_names(&all)?;
    all.iter()
        .map(|found| Ok((found.name().clone().into(), found.cast()?)))
        .collect()
}

fn check_names(all: &[Found]) -> Result<(), Problem> {
    let mut seen = HashMap::new();
    let Some((first, second)) = all
        .iter()
        .find_map(|found| Some((seen.insert(found.name(), found)?, found)))
    else {
        return Ok(());
    };
    let problem = Problem::new(
        ProblemKind::Duplicate,
        format!(
            "two instances for one map go by the name `{}`",
            first.name()
        ),
    );
    Err(problem
        .with_component(&first.descriptor)
        .with_component(&second.descriptor)
        .with_help("take a `Vec<Named<T>>` instead"))
}

/// A parameter that gets the one `T` or, if nothing provides one, `T::default()`.
///
/// ```
/// # use init_async::{OrDefault, Registry};
/// #[derive(Default)]
/// struct Retries(u32);
///
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().build()?;
/// let retries = registry.invoke(|OrDefault(retries): OrDefault<Retries>| async move { retries.0 }).await?;
/// assert_eq!(retries, 0);
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct OrDefault<T>(pub Arc<T>);

impl<T> Clone for OrDefault<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for OrDefault<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Default + Send + Sync + 'static> Dependency for OrDefault<T> {
    fn declare(needs: &mut Needs) {
        Option::<Arc<T>>::declare(needs);
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        Ok(Self(resolved.optional(false)?.unwrap_or_default()))
    }
}

impl Dependency for InjectionPoint {
    fn declare(_: &mut Needs) {}

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        let message = "only a provider registered with `Component::per_injection_point` can take an `InjectionPoint`";
        resolved
            .point()
            .cloned()
            .ok_or_else(|| Error::new(ErrorKind::Invalid, message))
    }
}
