//! The command `run`.

use init_async::{Builder, Error, Problem, ProblemKind, Scope};

pub(super) async fn run(builder: Builder, roots: Vec<String>) -> Result<(), Error> {
    // Deferring twice puts this after what the program's own deferred modules defer.
    let narrow = |builder| only(builder, roots);
    let registry = builder.defer(|builder| builder.defer(narrow)).build()?;
    registry.run_once().await
}

/// Leaves out all that `roots` do not keep, even if it was registered by hand, and has the start make the roots themselves.
fn only(mut builder: Builder, roots: Vec<String>) -> Builder {
    let is_root = |label: &str| roots.iter().any(|root| root == label);
    let configuration = builder.configuration_mut();
    configuration.unroot();
    let named: Vec<_> = configuration
        .iter()
        .filter(|it| {
            is_root(it.name().as_str()) || it.tags().iter().any(|tag| is_root(tag.as_str()))
        })
        .map(|it| (it.name().clone(), it.scope()))
        .collect();
    for (name, scope) in named {
        if scope.is_singleton() {
            builder
                .configuration_mut()
                .update(name.as_str(), |it| it.with_scope(Scope::Eager));
        } else {
            let title = format!("`{name}` cannot be run, since its scope is `{scope}`");
            let problem = Problem::new(ProblemKind::Invalid, title);
            builder = builder.report(problem.with_help("name an action or a singleton"));
        }
    }
    roots.into_iter().fold(builder, Builder::root)
}
