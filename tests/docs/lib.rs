//! Compiles and runs the code in the README and the manual, as doctests.
//!
//! The guide is one program in many blocks, so it has the package `tests/guide`. A page about an integration is
//! compiled with that crate.

macro_rules! pages {
    ($($module:ident: $path:literal),*) => {$(
        #[cfg(doctest)]
        #[doc = include_str!($path)]
        mod $module {}
    )*};
}

pages!(
    readme: "../../README.md",
    reference: "../../docs/reference.md",
    testing: "../../docs/testing.md",
    configuration: "../../docs/configuration.md",
    workers: "../../docs/workers.md",
    changes: "../../docs/changes.md",
    deployment: "../../docs/deployment.md"
);
