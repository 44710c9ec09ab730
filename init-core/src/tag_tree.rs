use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Descriptor, Names, Problem, ProblemKind, Selector, Tag,
    graph::{ComponentId, Edge, EdgeKind, Graph},
};

/// The is-a relation among tags.
#[derive(Clone, Debug, Default)]
pub(crate) struct TagTree {
    parents: FxHashMap<Tag, Vec<Tag>>,
}

impl TagTree {
    pub(crate) fn add(&mut self, tag: Tag, parent: Tag) {
        let parents = self.parents.entry(tag).or_default();
        if !parents.contains(&parent) {
            parents.push(parent);
        }
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&Tag, &Tag)> {
        self.parents
            .iter()
            .flat_map(|(tag, parents)| parents.iter().map(move |parent| (tag, parent)))
    }

    /// `tags`, then their ancestors, of which some may repeat. Terminates on loops too.
    pub(crate) fn closure<'a>(
        &'a self,
        mut tags: impl Iterator<Item = &'a Tag>,
    ) -> impl Iterator<Item = &'a Tag> {
        let mut followed = FxHashSet::default();
        let mut ancestors = Vec::new();
        std::iter::from_fn(move || {
            let tag = tags.next().or_else(|| ancestors.pop())?;
            ancestors.extend(
                self.parents
                    .get(tag)
                    .filter(|_| followed.insert(tag))
                    .into_iter()
                    .flatten(),
            );
            Some(tag)
        })
    }

    /// Whether `descriptor`, with `more` tags than its own, has each of the selector's or a descendant of it.
    pub(crate) fn matches(
        &self,
        selector: &Selector,
        descriptor: &Descriptor,
        more: &[&Tag],
    ) -> bool {
        let own = || self.closure(descriptor.labels().chain(more.iter().copied()));
        selector.tags().all(|wanted| own().any(|tag| tag == wanted))
    }

    pub(crate) fn check(&self, problems: &mut Vec<Problem>) {
        if self.parents.is_empty() {
            return;
        }
        let mut tags: Vec<_> = self.parents.keys().collect();
        tags.sort_unstable();
        let id = |tag| tags.binary_search(&tag).ok().map(ComponentId::at);
        let edges = self
            .pairs()
            .filter_map(|(tag, parent)| Some(Edge::new(id(tag)?, id(parent)?, EdgeKind::Direct)))
            .collect();
        for found in &Graph::new(tags.len(), edges).loops() {
            let names = Names::of(
                found.iter().chain(found.first()).map(|id| tags[id.index()]),
                " is a ",
            );
            let title = format!("tags are their own ancestors: {names}");
            problems.push(
                Problem::new(ProblemKind::Cycle, title)
                    .with_help("remove one of these `tag_is_a` calls"),
            );
        }
    }
}
