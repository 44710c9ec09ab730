use crate::{
    Cardinality, ComponentId, Descriptor, EdgeKind, InjectionPoint, Need, Selector, TypeKey,
    Yields,
    catalog::{Catalog, Factories, Ids},
    configuration::Rules,
};

/// What a [`Need`] resolved to.
#[derive(Clone, Debug, Default)]
pub struct Link {
    pub(crate) targets: Ids,
    /// The selector that was matched, where a binding or chooser made it differ from the need's.
    pub(crate) redirected: Option<Box<Selector>>,
}

impl Link {
    /// A link to one known component.
    #[doc(hidden)]
    #[inline]
    pub fn to(target: ComponentId) -> Self {
        Self {
            targets: Ids::from_buf_and_len([target; 4], 1),
            redirected: None,
        }
    }

    /// The components that serve the need, in registration order.
    ///
    /// A need for a single value has several only if some are factories, whose instances are
    /// known only once they have run.
    #[inline]
    pub fn targets(&self) -> &[ComponentId] {
        &self.targets
    }

    /// The selector that was matched, after bindings.
    pub fn selector<'a>(&'a self, need: &'a Need) -> &'a Selector {
        self.redirected.as_deref().unwrap_or(&need.selector)
    }

    /// The injection point of a manual lookup that was resolved to this link.
    #[doc(hidden)]
    pub fn lookup_point(&self, need: &Need) -> InjectionPoint {
        InjectionPoint::new(None, need, self.selector(need))
    }
}

/// Why a need could not be resolved, with the selector that was tried.
#[derive(Clone, Debug)]
pub(crate) enum Miss {
    Nothing(Selector),
    Several(Selector, Ids),
    Uncountable(ComponentId),
}

#[inline]
pub(crate) fn resolve(
    catalog: &Catalog,
    rules: &Rules,
    asker: Option<&Descriptor>,
    need: &Need,
) -> Result<Link, Miss> {
    let is_plain =
        need.pin.is_none() && need.cardinality != Cardinality::All && need.selector.is_empty();
    match need
        .ty
        .filter(|_| is_plain)
        .and_then(|ty| sole_provider(catalog, rules, ty))
    {
        Some(only) => Ok(Link::to(only)),
        None => search(catalog, rules, asker, need),
    }
}

fn search(
    catalog: &Catalog,
    rules: &Rules,
    asker: Option<&Descriptor>,
    need: &Need,
) -> Result<Link, Miss> {
    if let Some(name) = &need.pin {
        return catalog
            .named(name.as_str())
            .map(Link::to)
            .ok_or_else(|| Miss::Nothing(Selector::from(&**name)));
    }
    let single = need.cardinality != Cardinality::All;
    if single && let Some(driver) = asker.and_then(|asker| own_driver(catalog, asker, need)) {
        return Ok(Link::to(driver));
    }
    let mut selector = rules.bindings.redirect(need);
    if single
        && let Some(chooser) = need.ty.and_then(|ty| rules.choosers.get(&ty))
        && let Some(choice) = chooser.0(&InjectionPoint::new(
            asker.map(Descriptor::name),
            need,
            &selector,
        ))
    {
        *selector.to_mut() = selector.as_ref().clone().and(choice);
    }
    let factories = if need.edge == EdgeKind::After {
        Factories::AsDeclared
    } else {
        Factories::MayMatch
    };
    let mut targets = catalog.matching(need.ty, &selector, factories);
    if let Some(asker) = asker {
        let is_own = |it: &Descriptor| it.innermost() == asker.innermost();
        targets = catalog.among(&targets, |it| !((!single || it.is_open()) && is_own(it)));
    }
    if need.ty.is_none() && need.edge != EdgeKind::After {
        targets = catalog.among(&targets, |it| !it.types.is_empty());
    }
    if single && targets.len() > 1 {
        targets = pick(catalog, rules, asker, need, &selector, targets)?;
    }
    if targets.is_empty() && need.is_required() {
        return Err(Miss::Nothing(selector.into_owned()));
    }
    if need.counted
        && let [factory, ..] = catalog.among(&targets, Descriptor::is_open)[..]
    {
        return Err(Miss::Uncountable(factory));
    }
    Ok(Link {
        targets,
        redirected: (*selector != need.selector).then(|| Box::new(selector.into_owned())),
    })
}

/// The only provider of `ty`, if it is an ordinary one and no rule may bear on the choice.
#[inline]
fn sole_provider(catalog: &Catalog, rules: &Rules, ty: TypeKey) -> Option<ComponentId> {
    match *catalog.providers(ty) {
        [id] if rules.bindings.0.is_empty()
            && rules.choosers.is_empty()
            && !catalog.get(id).is_open() =>
        {
            Some(id)
        }
        _ => None,
    }
}

/// A driven component that asks for its driver's type, with no tag, gets its own driver.
fn own_driver(catalog: &Catalog, asker: &Descriptor, need: &Need) -> Option<ComponentId> {
    let driver = asker
        .rare()
        .driver
        .as_ref()
        .filter(|_| need.selector.is_empty())?;
    let named = catalog.matching(need.ty, &driver.into(), Factories::AsDeclared);
    catalog
        .among(&named, |it| it.innermost() == driver)
        .first()
        .copied()
}

/// Narrows several matches for a single value as far as planning can.
fn pick(
    catalog: &Catalog,
    rules: &Rules,
    asker: Option<&Descriptor>,
    need: &Need,
    selector: &Selector,
    matches: Ids,
) -> Result<Ids, Miss> {
    let only = |test: &dyn Fn(&Descriptor) -> bool| {
        Some(catalog.among(&matches, test)).filter(|ids| ids.len() == 1)
    };
    if let Some(asker) = asker
        && asker.is_driven()
        && let Some(winner) = only(&|it| it.family() == asker.family())
            .or_else(|| only(&|it| !it.is_open() && it.key() == asker.key()))
    {
        return Ok(winner);
    }
    let chosen = need.ty.and_then(|ty| rules.primaries.get(&ty));
    if let Some(winner) = only(&|it| !it.is_open() && Some(it.innermost()) == chosen)
        .or_else(|| only(&|it| !it.is_open() && it.primary))
    {
        return Ok(winner);
    }
    let certain = catalog.among(&matches, |it| !it.is_open());
    match certain[..] {
        [] => Ok(matches),
        // Asking by name needs no factory to run.
        [id] if selector.has_tag(catalog.get(id).key()) => Ok(certain),
        [_] => Ok(catalog.among(&matches, |it| it.yields != Yields::PerPoint)),
        _ => Err(Miss::Several(selector.clone(), certain)),
    }
}
