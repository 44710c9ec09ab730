use std::fmt;

/// How many instances a component has, and when they are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scope {
    /// A new instance for each lookup or injection.
    Service,
    /// One instance, activated on first use.
    Singleton,
    /// One instance, activated at start.
    Eager,
    /// One instance in each request scope.
    Request,
    /// One instance for each value of a key, which a request gives.
    Keyed,
}

impl Scope {
    /// Whether the whole registry shares one instance: true of `Singleton` and `Eager`.
    pub fn is_singleton(self) -> bool {
        matches!(self, Self::Singleton | Self::Eager)
    }

    /// The scope's name in lower case.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Service => "service",
            Self::Singleton => "singleton",
            Self::Eager => "eager",
            Self::Request => "request",
            Self::Keyed => "keyed",
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
