use crate::{Cardinality, Need, Selector, Tag};

/// Who is asking for a value, and with which tags.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InjectionPoint {
    site: Option<(Tag, usize)>,
    label: Option<&'static str>,
    tags: Vec<Tag>,
    is_list: bool,
}

impl InjectionPoint {
    pub(crate) fn new(asker: Option<&Tag>, need: &Need, selector: &Selector) -> Self {
        let tags = selector.tags().cloned().collect();
        Self {
            site: asker.map(|asker| (asker.clone(), need.parameter())),
            label: need.label,
            tags,
            is_list: need.cardinality == Cardinality::All,
        }
    }

    /// The name of the component that asks, or `None` for a manual lookup.
    pub fn component(&self) -> Option<&Tag> {
        self.site.as_ref().map(|(name, _)| name)
    }

    /// The position of the parameter, or `None` for a manual lookup.
    pub fn parameter(&self) -> Option<usize> {
        self.site.as_ref().map(|(_, position)| *position)
    }

    /// The name of the parameter or field. It is known for components declared with attributes.
    pub fn parameter_name(&self) -> Option<&'static str> {
        self.label
    }

    /// Whether it takes any number of instances, and not just one.
    pub fn is_list(&self) -> bool {
        self.is_list
    }

    /// The tags asked for.
    pub fn tags(&self) -> &[Tag] {
        &self.tags
    }
}
