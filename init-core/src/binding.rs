use std::{borrow::Cow, panic::Location};

use crate::{Need, Problem, ProblemKind, Selector, TypeKey};

#[derive(Clone, Debug)]
pub(crate) struct Binding {
    pub(crate) from: Selector,
    pub(crate) to: Selector,
    pub(crate) location: &'static Location<'static>,
}

impl Binding {
    /// It applies to requests for exactly its tags, and for its type if it names one.
    fn applies(&self, ty: Option<TypeKey>, selector: &Selector) -> bool {
        self.from.tags().all(|tag| selector.has_tag(tag))
            && selector.tags().all(|tag| self.from.has_tag(tag))
            && self
                .from
                .types()
                .chain(selector.types())
                .all(|key| Some(key) == ty)
    }
}

/// Redirections of one selector to another. The latest that applies wins, and they chain.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bindings(pub(crate) Vec<Binding>);

impl Bindings {
    /// The selector that `need` is really matched with.
    pub(crate) fn redirect<'a>(&'a self, need: &'a Need) -> Cow<'a, Selector> {
        if need.keyed {
            return Cow::Owned(Selector::default());
        }
        Cow::Borrowed(
            self.follow(need.ty, &need.selector)
                .unwrap_or(&need.selector),
        )
    }

    /// Follows the chain to its end. `None` if it loops.
    pub(crate) fn follow<'a>(
        &'a self,
        ty: Option<TypeKey>,
        mut selector: &'a Selector,
    ) -> Option<&'a Selector> {
        for _ in 0..=self.0.len() {
            match self.0.iter().rfind(|binding| binding.applies(ty, selector)) {
                Some(binding) => selector = &binding.to,
                None => return Some(selector),
            }
        }
        None
    }

    pub(crate) fn loop_problem(binding: &Binding) -> Problem {
        let Binding { from, to, location } = binding;
        let title = format!(
            "the binding of {from} to {to} at {}:{} leads round in a loop",
            location.file(),
            location.line()
        );
        Problem::new(ProblemKind::Cycle, title)
            .with_help("make one of the bindings end at a component")
    }
}
