use std::sync::{Arc, OnceLock};

use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use crate::{ComponentId, Descriptor, Selector, Tag, TypeKey, Yields, tag_tree::TagTree};

pub(crate) type Ids = SmallVec<[ComponentId; 4]>;

/// Components, indexed so that matching a selector costs about as much as its answer.
#[derive(Debug)]
pub(crate) struct Catalog {
    pub(crate) all: Vec<Arc<Descriptor>>,
    pub(crate) tags: Arc<TagTree>,
    /// Those that selectors can see, in registration order.
    visible: Vec<ComponentId>,
    by_type: FxHashMap<TypeKey, Providers>,
    any_open: bool,
    /// The ids of removed components that hidden ones may take.
    vacant: Vec<ComponentId>,
    // Many systems use no tag at all.
    by_tag: OnceLock<FxHashMap<Tag, Ids>>,
    by_name: OnceLock<FxHashMap<Tag, ComponentId>>,
}

#[derive(Debug, Default)]
struct Providers {
    ids: Ids,
    any_open: bool,
}

/// Whether factories count as matching tags that they may turn out to yield.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Factories {
    MayMatch,
    AsDeclared,
}

impl Catalog {
    pub(crate) fn new(all: Vec<Arc<Descriptor>>, tags: &Arc<TagTree>) -> Self {
        let order: Vec<_> = (0..all.len()).map(ComponentId::at).collect();
        Self::ordered(all, &order, tags)
    }

    pub(crate) fn ordered(
        all: Vec<Arc<Descriptor>>,
        order: &[ComponentId],
        tags: &Arc<TagTree>,
    ) -> Self {
        let mut visible = Vec::with_capacity(order.len());
        let mut any_open = false;
        let mut by_type = FxHashMap::with_capacity_and_hasher(order.len().min(1024), FxBuildHasher);
        for &id in order {
            let descriptor = &all[id.index()];
            if descriptor.hidden || descriptor.rare().decorates.is_some() {
                continue;
            }
            visible.push(id);
            for &ty in &descriptor.types {
                let providers: &mut Providers = by_type.entry(ty).or_default();
                providers.ids.push(id);
                providers.any_open |= descriptor.is_open();
                any_open |= descriptor.is_open();
            }
        }
        Self {
            all,
            tags: tags.clone(),
            visible,
            by_type,
            any_open,
            vacant: Vec::new(),
            by_tag: OnceLock::new(),
            by_name: OnceLock::new(),
        }
    }

    pub(crate) fn with_vacant(self, vacant: Vec<ComponentId>) -> Self {
        Self { vacant, ..self }
    }

    #[inline]
    pub(crate) fn get(&self, id: ComponentId) -> &Arc<Descriptor> {
        &self.all[id.index()]
    }

    pub(crate) fn ids(&self) -> impl ExactSizeIterator<Item = ComponentId> + use<> {
        (0..self.all.len()).map(ComponentId::at)
    }

    /// The components that pass `test`, hidden ones included.
    pub(crate) fn filter(&self, test: impl Fn(&Descriptor) -> bool) -> Vec<ComponentId> {
        self.ids().filter(|&id| test(self.get(id))).collect()
    }

    /// Those of `ids` that pass `test`.
    pub(crate) fn among(&self, ids: &[ComponentId], test: impl Fn(&Descriptor) -> bool) -> Ids {
        ids.iter()
            .copied()
            .filter(|&id| test(self.get(id)))
            .collect()
    }

    pub(crate) fn types(&self) -> impl Iterator<Item = TypeKey> {
        self.by_type.keys().copied()
    }

    #[inline]
    pub(crate) fn providers(&self, ty: TypeKey) -> &[ComponentId] {
        self.by_type
            .get(&ty)
            .map_or(&[], |providers| &providers.ids)
    }

    /// The components that `driven` has a copy for.
    pub(crate) fn drivers(&self, driven: &Descriptor) -> &[ComponentId] {
        driven.rare().driven_by.map_or(&[], |ty| self.providers(ty))
    }

    pub(crate) fn named(&self, name: &str) -> Option<ComponentId> {
        let index = || {
            self.ids()
                .map(|id| (self.get(id).name.clone(), id))
                .collect()
        };
        self.by_name.get_or_init(index).get(name).copied()
    }

    /// Adds or overwrites a component that selectors cannot see.
    pub(crate) fn put_hidden(&mut self, descriptor: Descriptor) -> ComponentId {
        if let Some(id) = self.named(descriptor.name.as_str()) {
            self.all[id.index()] = Arc::new(descriptor);
            return id;
        }
        let vacant =
            std::iter::from_fn(|| self.vacant.pop()).find(|id| self.all[id.index()].retired);
        let id = vacant.unwrap_or(ComponentId::at(self.all.len()));
        if let Some(by_name) = self.by_name.get_mut() {
            vacant.map(|id| by_name.remove(&self.all[id.index()].name));
            by_name.insert(descriptor.name.clone(), id);
        }
        match self.all.get_mut(id.index()) {
            Some(place) => *place = Arc::new(descriptor),
            None => self.all.push(Arc::new(descriptor)),
        }
        id
    }

    fn tagged(&self, tag: &Tag) -> &[ComponentId] {
        let index = || {
            let mut by_tag =
                FxHashMap::<Tag, Ids>::with_capacity_and_hasher(self.visible.len(), FxBuildHasher);
            for &id in &self.visible {
                for tag in self.tags.closure(self.get(id).labels()) {
                    let ids = by_tag.entry(tag.clone()).or_default();
                    if ids.last() != Some(&id) {
                        ids.push(id);
                    }
                }
            }
            by_tag
        };
        self.by_tag
            .get_or_init(index)
            .get(tag)
            .map_or(&[], |ids| ids)
    }

    pub(crate) fn has_tags(&self, descriptor: &Descriptor, selector: &Selector) -> bool {
        self.tags.matches(selector, descriptor, &[])
    }

    /// Whether `selector` would pick a component, by what that declares, if it were in the catalog.
    pub(crate) fn would_pick(&self, selector: &Selector, descriptor: &Descriptor) -> bool {
        selector.types().all(|ty| descriptor.provides(ty)) && self.has_tags(descriptor, selector)
    }

    /// What provides `ty` and matches `selector`, in registration order.
    pub(crate) fn matching(
        &self,
        ty: Option<TypeKey>,
        selector: &Selector,
        factories: Factories,
    ) -> Ids {
        let mut pool: &[ComponentId] = &self.visible;
        let mut any_open = self.any_open;
        for key in ty.into_iter().chain(selector.types()) {
            let Some(providers) = self.by_type.get(&key) else {
                return Ids::new();
            };
            if providers.ids.len() <= pool.len() {
                (pool, any_open) = (&providers.ids, providers.any_open);
            }
        }
        let may_match = any_open && factories == Factories::MayMatch;
        if !may_match && pool.len() > 4 {
            for tag in selector.tags() {
                let tagged = self.tagged(tag);
                if tagged.len() < pool.len() {
                    pool = tagged;
                }
            }
        }
        self.among(pool, |it| {
            // A factory for "whatever was asked" would otherwise answer every lookup by tags alone.
            let open = may_match && it.is_open() && (ty.is_some() || it.yields != Yields::PerPoint);
            ty.is_none_or(|ty| it.provides(ty))
                && selector.types().all(|ty| it.provides(ty))
                && (open || self.has_tags(it, selector))
        })
    }
}
