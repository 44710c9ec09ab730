use rustc_hash::FxHashMap;

use crate::{
    Descriptor, Names, Problem, ProblemKind, Selector, Tag,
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

    /// `tags`, then their ancestors, of which some may repeat. Terminates on loops too.
    pub(crate) fn closure<'a>(&'a self, mut tags: Vec<&'a Tag>) -> Vec<&'a Tag> {
        let (mut followed, mut next) = (FxHashMap::default(), 0);
        while !self.parents.is_empty() && next < tags.len() {
            if let Some(parents) = self.parents.get(tags[next])
                && followed.insert(tags[next].clone(), next).is_none()
            {
                for parent in parents {
                    tags.push(parent);
                }
            }
            next += 1;
        }
        tags
    }

    /// Whether `descriptor`, with `more` tags than its own, has each of the selector's or a descendant of it.
    pub(crate) fn matches(&self, selector: &Selector, descriptor: &Descriptor, more: &[&Tag]) -> bool {
        selector.all_tags(&|wanted| {
            if descriptor.has_label(wanted) || more.contains(&wanted) {
                return true;
            }
            !self.parents.is_empty()
                && (self.closure(descriptor.labels()).contains(&wanted)
                    || self.closure(more.to_vec()).contains(&wanted))
        })
    }

    pub(crate) fn check(&self, problems: &mut Vec<Problem>) {
        if self.parents.is_empty() {
            return;
        }
        let (mut tags, mut places, mut edges) = (Vec::new(), FxHashMap::default(), Vec::new());
        for tag in self.parents.keys() {
            tags.push(tag);
        }
        sort::by_text(&mut tags);
        for &tag in &tags {
            places.insert(tag.clone(), places.len());
        }
        for &tag in &tags {
            for parent in &self.parents[tag] {
                if let Some(&to) = places.get(parent) {
                    edges.push(Edge::new(ComponentId::at(places[tag]), ComponentId::at(to), EdgeKind::Direct));
                }
            }
        }
        for found in &Graph::new(tags.len(), edges).loops() {
            let mut names = Names::joined_by(" is a ");
            for at in 0..=found.len() {
                names.push(tags[found[at % found.len()].index()]);
            }
            let title = format!("tags are their own ancestors: {names}");
            problems.push(Problem::new(ProblemKind::Cycle, title).with_help("remove one of these `tag_is_a` calls"));
        }
    }
}
