use std::sync::{Arc, atomic::Ordering::Relaxed};

use init_core::{ComponentId, Tag};
use rustc_hash::FxHashMap;

use super::{Core, RequestCore, Wiring, begin::OwnedCx, layered, recipe::Bit, task::Tasks};
use crate::{
    error::{Error, ErrorKind},
    instance::{Disposer, Hooks, Outcome, Produced, Raw, Yield},
    unwind::OneByOne,
    value::{Member, Value},
};

/// An instance that the registry must dispose, or at least drop in order.
pub(crate) struct Record {
    pub(crate) id: ComponentId,
    /// Whether it is what a lookup handed out, whose last holder decides when its group goes.
    pub(super) root: bool,
    /// Its bit, if it was put in a request scope in place of a slot.
    pub(super) bit: Bit,
    pub(crate) value: Value,
    pub(crate) hooks: Hooks,
    pub(super) tasks: Option<Box<Tasks>>,
    /// Its name among a factory's instances.
    member: Option<Box<Tag>>,
}

impl Record {
    pub(super) fn inert(id: ComponentId, value: Value) -> Self {
        Self::simple(id, (false, Bit::NONE), value, None)
    }

    #[inline(always)]
    pub(super) fn simple(id: ComponentId, (root, bit): (bool, Bit), value: Value, disposer: Option<Disposer>) -> Self {
        Self { id, root, bit, value, hooks: disposer.into(), tasks: None, member: None }
    }

    /// Only once it has no hooks or tasks left, which the compiler would call out to learn.
    #[inline(always)]
    pub(super) fn into_value(self) -> Value {
        std::mem::forget((self.hooks, self.tasks));
        self.value
    }

    /// How many waits its disposal may take, one after another.
    #[inline]
    pub(super) fn steps(&self) -> usize {
        usize::from(self.tasks.is_some()) + self.hooks.disposers()
    }

    #[inline(always)]
    pub(super) fn has_steps(&self) -> bool {
        matches!(self.hooks, Hooks::Disposer(_)) || self.steps() > 0
    }

    pub(crate) fn name(&self, wiring: &Wiring) -> Tag {
        let name = wiring.name(self.id);
        self.member
            .as_ref()
            .map_or_else(|| name.clone(), |member| format!("{}[{}]", name.as_str(), member.as_str()).into())
    }
}

/// A plain `push` makes the item on the stack, in case growing unwinds, and then copies it. Reading in wide
/// pieces what has just been written in narrow ones stalls the processor.
#[inline(always)]
pub(super) fn push_in_place<T>(list: &mut Vec<T>, item: impl FnOnce() -> T) {
    #[cold]
    #[inline(never)]
    fn grow<T>(list: &mut Vec<T>, item: T) {
        list.push(item);
    }
    if list.len() == list.capacity() { grow(list, item()) } else { list.push(item()) }
}

/// Drops a list whose records have been moved out. One that never had any costs nothing.
#[inline(always)]
pub(super) fn drop_empty(list: Vec<Record>) {
    if list.capacity() == 0 {
        std::mem::forget(list);
    }
}

/// Drops records that cannot be disposed, dependents first.
pub(super) fn drop_in_order(mut records: Vec<Record>, wiring: &Wiring) {
    sort(&mut records, wiring);
    drop(OneByOne(records));
}

/// Puts the last layer first.
#[inline]
pub(super) fn sort(records: &mut [Record], wiring: &Wiring) {
    layered::sort(records, |record| wiring.layer(record.id));
}

impl Core {
    /// Called for each instance that has a task or a disposer.
    #[inline(always)]
    pub(super) fn note_hooks(&self) {
        if !self.hooked.load(Relaxed) {
            self.hooked.store(true, Relaxed);
            self.spawner.remember();
        }
    }
}

/// Takes charge of what a provider returned.
pub(super) struct Adoption<'a> {
    pub(super) core: &'a Arc<Core>,
    pub(super) wiring: &'a Wiring,
    pub(super) id: ComponentId,
    pub(super) root: bool,
    /// Keep a record even of an instance with nothing to run.
    pub(super) keep: bool,
}

impl Adoption<'_> {
    /// Spawns the tasks, and adds the records to `owned`, also on failure.
    #[inline]
    pub(super) fn adopt(self, produced: Produced, owned: &mut Vec<Record>) -> Result<Value, Error> {
        match produced {
            Produced::One(Raw { value, hooks: Hooks::None }) if !self.keep => Ok(value),
            Produced::One(raw) => Ok(self.record(raw, None, owned)),
            Produced::Many(yields) => self.adopt_many(yields, owned),
        }
    }

    fn adopt_many(self, mut yields: Vec<Yield>, owned: &mut Vec<Record>) -> Result<Value, Error> {
        let (mut places, mut twice, mut members) = (FxHashMap::default(), None, Vec::with_capacity(yields.len()));
        for (at, it) in yields.iter().enumerate() {
            if places.insert(it.name.clone(), at).is_some() {
                twice = Some(it.name.clone());
                break;
            }
        }
        if twice.is_some() {
            yields.iter_mut().for_each(|it| drop(it.raw.hooks.take_tasks()));
        }
        for Yield { name, tags, raw } in yields {
            members.push(Member { value: self.record(raw, Some(&name), owned), name: Some(name), tags });
        }
        let Some(twice) = twice else { return Ok(Value::many(members)) };
        let name = self.wiring.name(self.id);
        Err(Error::about(
            ErrorKind::Duplicate,
            name,
            format!("the factory `{name}` yielded two instances named `{twice}`"),
            None,
        ))
    }

    #[inline]
    fn record(&self, Raw { value, hooks }: Raw, member: Option<&Tag>, owned: &mut Vec<Record>) -> Value {
        if !hooks.is_none() {
            self.core.note_hooks();
        }
        let (id, root, member) = (self.id, self.root, member.cloned().map(Box::new));
        owned.push(Record { id, root, bit: Bit::NONE, value: value.clone(), hooks, tasks: None, member });
        if let Some(record) = owned.last_mut().filter(|record| record.hooks.has_tasks()) {
            record.tasks = Some(Tasks::spawn(self.core, self.wiring, record));
        }
        value
    }
}

/// Records on their way from a `service` to its owner. If they never arrive, they are disposed.
pub(super) struct Parcel {
    core: Arc<Core>,
    scope: Option<Arc<RequestCore>>,
    records: Vec<Record>,
}

impl Parcel {
    pub(super) fn new(cx: &OwnedCx, records: Vec<Record>) -> Option<Self> {
        (!records.is_empty()).then(|| Self { core: cx.core.clone(), scope: cx.scope.clone(), records })
    }

    pub(super) fn unpack(mut self, owned: &mut Vec<Record>) {
        // The shorter list moves, so that a long chain of owners costs no more than its length.
        if self.records.len() > owned.len() {
            std::mem::swap(&mut self.records, owned);
        }
        owned.append(&mut self.records);
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        if !self.records.is_empty() {
            self.core.orphans(std::mem::take(&mut self.records), Outcome::Failed).within(self.scope.as_ref()).spawn();
        }
    }
}
