use std::{
    any::{TypeId, type_name},
    fmt,
    hash::{Hash, Hasher},
};

/// A Rust type as data: its identity, and its name for messages.
#[derive(Clone, Copy)]
pub struct TypeKey {
    id: TypeId,
    name: fn() -> &'static str,
}

impl TypeKey {
    /// The key of `T`, which may be a trait object.
    pub const fn of<T: ?Sized + 'static>() -> Self {
        Self {
            id: TypeId::of::<T>(),
            name: type_name::<T>,
        }
    }

    /// The type's full path, as [`std::any::type_name`] gives it.
    pub fn name(&self) -> &'static str {
        (self.name)()
    }

    /// The name without module paths: `Vec<Db>` for `alloc::vec::Vec<app::Db>`.
    pub(crate) fn short_name(&self) -> String {
        // Where in `short` the path that is being read began.
        let mut short = String::new();
        let mut path = 0;
        let mut rest = self.name();
        while let Some(next) = rest.chars().next() {
            if let Some(after) = rest.strip_prefix("::{{closure}}") {
                rest = after;
            } else if let Some(after) = rest.strip_prefix("::") {
                short.truncate(path);
                rest = after;
            } else {
                short.push(next);
                rest = &rest[next.len_utf8()..];
                if !next.is_alphanumeric() && next != '_' {
                    path = short.len();
                }
            }
        }
        short
    }
}

impl PartialEq for TypeKey {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for TypeKey {}

impl Hash for TypeKey {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl fmt::Debug for TypeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Display for TypeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
