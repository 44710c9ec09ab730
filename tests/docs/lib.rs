//! Compiles and runs the code in the README and the manual, as doctests.

macro_rules! pages {
    ($($module:ident: $path:literal),*) => {$(
        #[cfg(doctest)]
        #[doc = include_str!($path)]
        mod $module {}
    )*};
}

pages!(
    readme: "../../README.md",
    guide: "../../docs/guide.md",
    testing: "../../docs/testing.md",
    configuration: "../../docs/configuration.md",
    workers: "../../docs/workers.md",
    changes: "../../docs/changes.md",
    deployment: "../../docs/deployment.md"
);
