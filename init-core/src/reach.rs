//! How far a change to a running system reaches.

use crate::{
    Cardinality, ComponentId, Edge, EdgeKind, Graph, Link, Need, Plan, Problem, Selector, Yields,
    graph::passing,
};

#[doc(hidden)]
impl Plan {
    /// What `selector` names: its matches, with what they decorate and the copies that stand for them.
    pub fn named_by(&self, selector: &Selector) -> Result<Vec<ComponentId>, Problem> {
        let link =
            self.resolve_named(&Need::new(None, Cardinality::All).narrowed(selector.clone()))?;
        let mut named = self.graph.reach(link.targets().to_vec(), |id, next| {
            let it = self.descriptor(id);
            let wrapped =
                |inner: &&ComponentId| self.descriptor(**inner).innermost() == it.innermost();
            next.extend(
                self.links(id)
                    .iter()
                    .flat_map(|link| link.targets())
                    .filter(wrapped),
            );
        });
        for &id in link
            .targets()
            .iter()
            .filter(|&&id| self.descriptor(id).yields == Yields::PerPoint)
        {
            let copies = self
                .catalog
                .filter(|it| it.point().is_some() && it.token == self.descriptor(id).token);
            copies
                .into_iter()
                .for_each(|copy| named[copy.index()] = true);
        }
        Ok(self.ids().filter(|id| named[id.index()]).collect())
    }

    /// Marks, by index, `ids` and all that holds them, now or from before an earlier change, over the edges
    /// that `carries` accepts. A keyed component holds only a copy of its key.
    pub fn with_holders(
        &self,
        ids: Vec<ComponentId>,
        carries: impl Fn(&Edge) -> bool,
    ) -> Vec<bool> {
        // Asking for a component makes, in the same request, the request-scoped ones that it comes after.
        let is_held = |edge: &Edge| match edge.kind {
            EdgeKind::After => self.descriptor(edge.to).scope == crate::Scope::Request,
            kind => kind == EdgeKind::Direct && !self.leads_to_key(edge),
        };
        let holds = |edge: &Edge| is_held(edge) && carries(edge);
        let held = Graph::new(
            self.graph.len(),
            [
                passing(self.graph.edges(), holds),
                passing(&self.former, holds),
            ]
            .concat(),
        );
        held.reach(ids, |id, next| held.push_dependents(id, next))
    }

    fn leads_to_key(&self, edge: &Edge) -> bool {
        let key = self.descriptor(edge.from).keyed_by();
        key.is_some_and(|key| self.descriptor(edge.to).provides(key))
    }

    /// The direct and `after` edges that instances may rest on, now or from before an earlier edit. They form no cycle.
    pub fn firm_edges(&self) -> Graph {
        let is_firm = |edge: &Edge| {
            edge.kind != EdgeKind::Lazy
                && !self.leads_to_key(edge)
                && self.stop.layer_of(edge.from) < self.stop.layer_of(edge.to)
        };
        Graph::new(
            self.graph.len(),
            [
                passing(self.graph.edges(), is_firm),
                passing(&self.former, is_firm),
            ]
            .concat(),
        )
    }

    /// Whether an instance that was made under `earlier` is as one made under this plan would be.
    pub fn wires_alike(&self, earlier: &Plan, id: ComponentId) -> bool {
        let old = earlier.descriptor(id);
        let new = self.descriptor(id);
        let is_given_now =
            |need: &Need| !need.is_key() && (need.edge == EdgeKind::Direct || need.counted);
        // An ordering gives the instance nothing, so one may come or go.
        let is_input = |(need, _): &(&Need, &Link)| need.edge != EdgeKind::After;
        let old_links = old.needs.iter().zip(earlier.links(id)).filter(is_input);
        let new_links = new.needs.iter().zip(self.links(id)).filter(is_input);
        (old.scope == new.scope || old.scope.is_singleton() && new.scope.is_singleton())
            && (old.retired, old_links.clone().count(), old.keyed_by())
                == (new.retired, new_links.clone().count(), new.keyed_by())
            && old_links
                .zip(new_links)
                .all(|((_, old), (need, new))| !is_given_now(need) || old.targets == new.targets)
    }

    /// Whether a run-time change has removed the component.
    pub fn has_removed(&self, id: ComponentId) -> bool {
        self.descriptor(id).retired
    }

    /// Has only what `earlier` remembers count as held from before. The order of shutdown stays as it is.
    pub fn remember_only(&mut self, earlier: &Plan) {
        self.former.clone_from(&earlier.former);
    }

    /// Forgets what the components marked in `renewed` held under earlier plans.
    pub fn forget_former_edges(&mut self, renewed: &[bool]) {
        self.former.retain(|edge| !renewed[edge.from.index()]);
    }
}
