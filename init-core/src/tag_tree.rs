use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Problem, ProblemKind, Tag,
    graph::{ComponentId, Edge, EdgeKind, Graph},
    sort,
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
        self.parents.iter().flat_map(|(tag, parents)| parents.iter().map(move |parent| (tag, parent)))
    }

    /// `tags` and all their ancestors, each once. Terminates on loops too.
    pub(crate) fn closure<'a>(&'a self, tags: impl Iterator<Item = &'a Tag>) -> Vec<&'a Tag> {
        let mut seen = FxHashSet::default();
        let mut all: Vec<_> = tags.filter(|tag| seen.insert(*tag)).collect();
        let mut next = 0;
        while let Some(&tag) = all.get(next) {
            all.extend(self.parents.get(tag).into_iter().flatten().filter(|parent| seen.insert(*parent)));
            next += 1;
        }
        all
    }

    /// Whether one of `tags` is `wanted` or a descendant of it.
    pub(crate) fn any_is<'a>(&'a self, mut tags: impl Iterator<Item = &'a Tag>, wanted: &Tag) -> bool {
        if self.parents.is_empty() {
            return tags.any(|tag| tag == wanted);
        }
        self.closure(tags).contains(&wanted)
    }

    pub(crate) fn check(&self, problems: &mut Vec<Problem>) {
        if self.parents.is_empty() {
            return;
        }
        let mut tags: Vec<_> = self.parents.keys().collect();
        sort::by_rank(&mut tags, |tag| (0, tag.as_str()));
        let mut edges = Vec::new();
        for (from, tag) in tags.iter().enumerate() {
            for to in self.parents[*tag].iter().filter_map(|parent| tags.binary_search(&parent).ok()) {
                edges.push(Edge::new(ComponentId::at(from), ComponentId::at(to), EdgeKind::Direct));
            }
        }
        for found in Graph::new(tags.len(), edges).loops() {
            let names: Vec<_> = found.iter().chain(&found[..1]).map(|id| format!("`{}`", tags[id.index()])).collect();
            let title = format!("tags are their own ancestors: {}", names.join(" is a "));
            problems.push(Problem::new(ProblemKind::Cycle, title).with_help("remove one of these `tag_is_a` calls"));
        }
    }
}
