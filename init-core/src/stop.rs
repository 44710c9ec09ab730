use crate::{ComponentId, Edge, EdgeKind, Graph, Scope, catalog::Catalog, graph::passing};

/// The order of shutdown: layers of components, each of which stops before the next begins.
///
/// A component is in the earliest layer that comes after all its dependents. Lazy edges count,
/// except inside a cycle. A [dynamic](crate::Descriptor::dynamic) component counts as a lazy
/// dependent of everything, and those edges are the first to give way. The outermost components, with
/// all that they depend on, have the last layers to themselves.
#[derive(Debug)]
pub struct StopPlan {
    layer_of: Vec<u32>,
    by_layer: Vec<ComponentId>,
    openers: Vec<bool>,
    is_outer: Vec<bool>,
    /// The edges that the layers follow, where they differ from the plan's.
    pub(crate) loosened: Option<Graph>,
}

impl StopPlan {
    /// `former` are edges of earlier revisions, which live instances may still rest on.
    /// `None` if edges that cannot give way form a cycle.
    pub(crate) fn new(catalog: &Catalog, graph: &Graph, former: &[Edge]) -> Option<Self> {
        let loosened = loosen(graph, former);
        let order_graph = loosened.as_ref().unwrap_or(graph);
        let order = dependents_first(order_graph)?;
        let dynamic = catalog.filter(|it| it.dynamic);

        let mut layer_of = vec![0; graph.len()];
        let push_down = |layer_of: &mut [u32]| {
            for &id in &order {
                for edge in order_graph.dependencies(id) {
                    layer_of[edge.to.index()] =
                        layer_of[edge.to.index()].max(layer_of[id.index()] + 1);
                }
            }
        };
        push_down(&mut layer_of);

        let is_outer = order_graph.reach(catalog.filter(|it| it.is_outermost()), |id, next| {
            next.extend(order_graph.dependencies(id).iter().map(|edge| edge.to));
        });
        // Within the outer components, or within the others, the dynamic ones go first.
        let put_dynamic_first = |layer_of: &mut [u32], among_outer: bool| {
            let is_among = |id: &ComponentId| is_outer[id.index()] == among_outer;
            let dynamic: Vec<_> = dynamic.iter().copied().filter(is_among).collect();
            let Some(last) = dynamic.iter().map(|id| layer_of[id.index()]).max() else {
                return;
            };
            let above =
                order_graph.reach(dynamic, |id, next| order_graph.push_dependents(id, next));
            for id in catalog
                .ids()
                .filter(is_among)
                .filter(|id| !above[id.index()])
            {
                layer_of[id.index()] = layer_of[id.index()].max(last + 1);
            }
            push_down(layer_of);
        };
        put_dynamic_first(&mut layer_of, false);
        if is_outer.contains(&true) {
            let inner = catalog.ids().filter(|id| !is_outer[id.index()]);
            let first = inner.map(|id| layer_of[id.index()] + 1).max().unwrap_or(0);
            for id in catalog.ids().filter(|id| is_outer[id.index()]) {
                layer_of[id.index()] = first;
            }
            push_down(&mut layer_of);
            put_dynamic_first(&mut layer_of, true);
        }

        let mut openers = Vec::new();
        if !dynamic.is_empty() {
            // A `service` acts for the component it is injected into.
            openers = graph.reach(dynamic, |id, owners| {
                for edge in graph.dependents(id) {
                    if catalog.get(id).scope == Scope::Service && edge.kind == EdgeKind::Direct {
                        owners.push(edge.from);
                    }
                }
            });
        }
        let mut by_layer: Vec<_> = catalog.ids().collect();
        by_layer.sort_by_key(|id| layer_of[id.index()]);
        Some(Self {
            layer_of,
            by_layer,
            openers,
            is_outer,
            loosened,
        })
    }

    /// The layers, first to stop first.
    pub fn layers(&self) -> impl DoubleEndedIterator<Item = &[ComponentId]> {
        self.by_layer
            .chunk_by(|a, b| self.layer_of(*a) == self.layer_of(*b))
    }

    /// The number of the layer that `id` stops in, from 0.
    #[inline]
    pub fn layer_of(&self, id: ComponentId) -> usize {
        self.layer_of[id.index()] as usize
    }

    /// Whether `id` is outermost, or an outermost component depends on it.
    #[doc(hidden)]
    pub fn is_outer(&self, id: ComponentId) -> bool {
        self.is_outer.get(id.index()) == Some(&true)
    }

    /// Whether `id` can open request scopes: it is dynamic, or owns a `service` that is.
    #[doc(hidden)]
    pub fn opens_scopes(&self, id: ComponentId) -> bool {
        self.openers.get(id.index()) == Some(&true)
    }
}

/// The graph without the edges that give way, or `None` if none can.
fn loosen(graph: &Graph, former: &[Edge]) -> Option<Graph> {
    if former.is_empty() && graph.edges().iter().all(|edge| edge.kind != EdgeKind::Lazy) {
        return None;
    }
    let join = |now: &[Edge], former: &[Edge]| Graph::new(graph.len(), [now, former].concat());
    let groups = join(graph.edges(), former).groups();
    let holds = |edge: &Edge| {
        edge.kind != EdgeKind::Lazy || groups[edge.from.index()] != groups[edge.to.index()]
    };
    let now = passing(graph.edges(), holds);
    let mut former = passing(former, holds);
    if !former.is_empty() {
        let groups = join(&now, &former).groups();
        former = passing(&former, |edge| {
            groups[edge.from.index()] != groups[edge.to.index()]
        });
    }
    Some(join(&now, &former))
}

/// A topological order, or `None` if there is a cycle.
fn dependents_first(graph: &Graph) -> Option<Vec<ComponentId>> {
    let mut waiting = vec![0_u32; graph.len()];
    for edge in graph.edges() {
        waiting[edge.to.index()] += 1;
    }
    let mut order: Vec<_> = (0..graph.len())
        .map(ComponentId::at)
        .filter(|id| waiting[id.index()] == 0)
        .collect();
    let mut next = 0;
    while let Some(&id) = order.get(next) {
        for edge in graph.dependencies(id) {
            waiting[edge.to.index()] -= 1;
            if waiting[edge.to.index()] == 0 {
                order.push(edge.to);
            }
        }
        next += 1;
    }
    (order.len() == graph.len()).then_some(order)
}
