//! The parameters that say where an instance came from.

use std::{fmt, ops::Deref, sync::Arc};

use init_core::{Cardinality, Descriptor, Need, Scope, Tag, TypeKey};

use super::{Dependency, Needs};
use crate::{
    error::Error,
    instance::Shareable,
    kernel::{Found, Resolved, mismatch},
};

/// What is known about an instance.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata {
    name: Tag,
    tags: Vec<Tag>,
    scope: Scope,
}

impl Metadata {
    fn of(found: &Found) -> Self {
        let tags = found
            .descriptor
            .tags()
            .iter()
            .chain(&found.member.tags)
            .cloned()
            .collect();
        Self {
            name: found.name().clone(),
            tags,
            scope: found.descriptor.scope(),
        }
    }

    pub(crate) fn declared(it: &Descriptor) -> Self {
        Self {
            name: it.key().clone(),
            tags: it.tags().to_vec(),
            scope: it.scope(),
        }
    }

    /// The name that the instance goes by: its component's or, for one of a factory, a config bean
    /// or a driven component, its own.
    pub fn name(&self) -> &Tag {
        &self.name
    }

    /// Its other tags.
    pub fn tags(&self) -> &[Tag] {
        &self.tags
    }

    /// Its component's scope.
    pub fn scope(&self) -> Scope {
        self.scope
    }
}

/// A parameter that gets an instance along with its [`Metadata`]. It derefs to the instance.
///
/// ```
/// # use init_async::{Component, Named, Registry};
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().register(Component::value(8080_u16).name("port")).build()?;
/// let port = registry.construct::<Named<u16>>().await?;
/// assert_eq!((port.metadata.name().as_str(), *port), ("port", 8080));
/// # registry.shutdown().await }
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Named<T: ?Sized> {
    /// The instance.
    pub value: Arc<T>,
    /// Its name, tags and scope.
    pub metadata: Metadata,
}

impl<T: ?Sized + 'static> Named<T> {
    fn of(found: Found) -> Result<Self, Error> {
        Ok(Self {
            value: found.cast()?,
            metadata: Metadata::of(&found),
        })
    }
}

impl<T: ?Sized> Clone for Named<T> {
    fn clone(&self) -> Self {
        Self {
            value: self.value.clone(),
            metadata: self.metadata.clone(),
        }
    }
}

impl<T: ?Sized> Deref for Named<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: ?Sized + Shareable + 'static> Dependency for Named<T> {
    fn declare(needs: &mut Needs) {
        Arc::<T>::declare(needs);
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        Self::of(resolved.found::<T>(true)?.ok_or_else(mismatch::<T>)?)
    }
}

impl<T: ?Sized + Shareable + 'static> Dependency for Option<Named<T>> {
    fn declare(needs: &mut Needs) {
        Option::<Arc<T>>::declare(needs);
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        resolved.found::<T>(false)?.map(Named::of).transpose()
    }
}

impl<T: ?Sized + Shareable + 'static> Dependency for Vec<Named<T>> {
    fn declare(needs: &mut Needs) {
        Vec::<Arc<T>>::declare(needs);
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        resolved
            .all_found::<T>()?
            .into_iter()
            .map(Named::of)
            .collect()
    }
}

/// An instance that was found by its tags alone. Ask for one, an `Option` or a `Vec`.
///
/// ```
/// # use init_async::{AnyInstance, Component, Registry};
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let registry = Registry::builder().register(Component::value(3_u8).tag("limit")).build()?;
/// let limits: Vec<AnyInstance> = registry.select("limit").construct().await?;
/// assert_eq!(limits[0].downcast::<u8>().as_deref(), Some(&3));
/// assert!(limits[0].downcast::<String>().is_none());
/// # registry.shutdown().await }
/// ```
#[derive(Clone)]
pub struct AnyInstance {
    found: Found,
    metadata: Metadata,
}

impl AnyInstance {
    fn of(found: Found) -> Self {
        Self {
            metadata: Metadata::of(&found),
            found,
        }
    }

    /// Its name, tags and scope.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// The instance as its own type or one of its contracts. `None` if it provides no `T`.
    pub fn downcast<T: ?Sized + 'static>(&self) -> Option<Arc<T>> {
        self.found
            .descriptor
            .provides(TypeKey::of::<T>())
            .then(|| self.found.cast().ok())?
    }
}

impl fmt::Debug for AnyInstance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyInstance")
            .field("metadata", &self.metadata)
            .field("types", &self.found.descriptor.types())
            .finish()
    }
}

impl Dependency for AnyInstance {
    fn declare(needs: &mut Needs) {
        needs.push(Need::new(None, Cardinality::One));
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        let found = resolved.found::<Self>(true)?;
        found.map(Self::of).ok_or_else(mismatch::<Self>)
    }
}

impl Dependency for Option<AnyInstance> {
    fn declare(needs: &mut Needs) {
        needs.push(Need::new(None, Cardinality::Optional));
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        Ok(resolved.found::<Self>(false)?.map(AnyInstance::of))
    }
}

impl Dependency for Vec<AnyInstance> {
    fn declare(needs: &mut Needs) {
        needs.push(Need::new(None, Cardinality::All));
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        let all = resolved.all_found::<Self>()?;
        Ok(all.into_iter().map(AnyInstance::of).collect())
    }
}
