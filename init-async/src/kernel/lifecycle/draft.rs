//! From what was asked for to a generation that is valid, and not yet built.

use std::{path::PathBuf, sync::Arc};

use init_core::{ComponentId, Configuration, Descriptor, Plan, Selector};

use super::{
    reach::{Aim, Down, Fate, Reach},
    revise::{frozen, replacement},
};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{self, Definition, Generation},
        host::{ChangeKind, ChangeReport, Host, Wiring},
        store::SlotId,
    },
    rt::{self, catch_panic},
};

/// What a caller asks for.
pub(crate) enum Wish {
    Restart(Selector),
    /// With the stub, whose tokens count from 0, and its code.
    Replace(Selector, Box<Descriptor>, Vec<Arc<Definition>>),
    /// To restart this instance, unless that has been done.
    Rebuild(SlotId),
    Stop(Selector),
    Reload,
}

impl Wish {
    pub(super) fn kind(&self) -> ChangeKind {
        match self {
            Self::Restart(_) | Self::Replace(..) | Self::Rebuild(_) => ChangeKind::Restart,
            Self::Stop(_) => ChangeKind::Stop,
            Self::Reload => ChangeKind::Reload,
        }
    }
}

pub(super) struct Draft {
    pub(super) old: Arc<Generation>,
    pub(super) next: Arc<Generation>,
    pub(super) reach: Reach,
    /// What a reload must do again once this has been applied.
    pub(super) edits: Configuration,
    /// The files of the sources that are blank in it.
    pub(super) blanks: Vec<PathBuf>,
}

impl Draft {
    /// With `rereads`, the sources are read first. What is `down` is made anew whatever else changes.
    pub(super) async fn of(
        host: &Arc<Host>,
        wish: &Wish,
        rereads: bool,
        down: &Down,
    ) -> Result<Self, Error> {
        let old = Arc::clone(&host.generation());
        let mut wiring = (old.plan.configuration().clone(), old.definitions.clone());
        let mut blanks = host.changes.lock().blanks.clone();
        if rereads && host.changes.sources.is_some() {
            (wiring, blanks) = reread(host.clone(), wiring.1).await?;
        }
        // Planning runs users' selector functions and `Deserialize` impls.
        catch_panic(|| {
            Ok(Self {
                blanks,
                ..Self::plan(host, old, wish, down, wiring)?
            })
        })
        .unwrap_or_else(|panic| {
            Err(Error::new(
                ErrorKind::Panic,
                format!("planning a change {panic}"),
            ))
        })
    }

    fn plan(
        host: &Host,
        old: Arc<Generation>,
        wish: &Wish,
        down: &Down,
        (mut configuration, mut definitions): Wiring,
    ) -> Result<Self, Error> {
        let stub_token = definitions.len();
        if let Wish::Replace(selector, stub, code) = wish {
            configuration.replace(
                selector.clone(),
                Descriptor::clone(stub).offset_tokens(stub_token),
            );
            definitions.extend_from_slice(code);
        }
        let plan = generation::plan(configuration, &definitions, Some(&old.plan))
            .map_err(Error::from_problems)?;
        let mut edits = Configuration::new();
        let aim = match wish {
            Wish::Restart(selector) => Aim::Restart(plan.named_by(selector)?),
            Wish::Stop(selector) => Aim::Stop(plan.named_by(selector)?),
            Wish::Rebuild(slot) => Aim::Rebuild(*slot),
            Wish::Replace(..) => {
                edits = replacement(&plan, stub_token);
                Aim::Follow
            }
            Wish::Reload => Aim::Follow,
        };
        let old = if plan.ids().len() > old.plan.ids().len() {
            widen(host, &old, &plan, &definitions)?
        } else {
            old
        };
        let reach = Reach::of(&old, &plan, &definitions, &aim, down)?;
        Ok(Self {
            next: Arc::new(reach.successor(&old, plan, definitions)),
            old,
            reach,
            edits,
            blanks: Vec::new(),
        })
    }

    pub(super) fn with_fate(&self, fate: Fate) -> Vec<ComponentId> {
        self.old
            .plan
            .ids()
            .filter(|&id| self.reach.fate(id) == fate)
            .collect()
    }

    pub(super) fn renewed(&self) -> impl Iterator<Item = ComponentId> {
        self.old.plan.ids().filter(|&id| self.reach.renews(id))
    }

    /// The way back to the old wiring, with new instances of what stopped first, unless `wish` was to rebuild that.
    pub(super) fn undoing(host: &Host, wish: &Wish, down: &Down) -> Result<Self, Error> {
        let old = Arc::clone(&host.generation());
        let broken_by = if let Wish::Rebuild(slot) = wish {
            Some(slot.component)
        } else {
            None
        };
        let reach = Reach::undoing(&old, down, broken_by);
        let plan = catch_panic(|| old.plan.revise(old.plan.configuration().clone()))
            .map_err(|panic| Error::new(ErrorKind::Panic, format!("planning a change {panic}")))?;
        let next = reach.successor(
            &old,
            plan.map_err(Error::from_problems)?,
            old.definitions.clone(),
        );
        Ok(Self {
            next: Arc::new(next),
            old,
            reach,
            edits: Configuration::new(),
            blanks: host.changes.lock().blanks.clone(),
        })
    }
}

/// Gives the files that were blank too.
async fn reread(
    host: Arc<Host>,
    definitions: Vec<Arc<Definition>>,
) -> Result<(Wiring, Vec<PathBuf>), Error> {
    let edits = host.changes.lock().edits.clone();
    let read = move || {
        let sources = host.changes.sources.as_ref()?;
        let before = sources.digest();
        let read = sources.read(definitions);
        // If they changed meanwhile, nobody knows which content was read.
        let is_steady = host.clock.limits.watch_period.is_none() || sources.digest() == before;
        let blanks = sources.blanks();
        let mut ledger = host.changes.lock();
        ledger.last_read = is_steady.then_some(before);
        ledger.is_worth_retrying = false;
        Some(read.map(|wiring| (wiring, blanks)))
    };
    let read = move || catch_panic(read);
    let read = rt::blocking(read).await.ok_or_else(ChangeReport::lost)?;
    let read =
        read.map_err(|panic| Error::new(ErrorKind::Panic, format!("reading the sources {panic}")))?;
    let ((mut configuration, definitions), blanks) = read
        .ok_or_else(ChangeReport::lost)?
        .map_err(Error::from_problems)?;
    configuration.merge(edits);
    Ok(((configuration, definitions), blanks))
}

/// Gives the current generation the ids that `plan` adds, as removed components. The rest of the kernel can then
/// name and order their instances while those are staged.
fn widen(
    host: &Host,
    old: &Generation,
    plan: &Plan,
    definitions: &[Arc<Definition>],
) -> Result<Arc<Generation>, Error> {
    let mut plan = plan
        .revise(old.plan.configuration().clone())
        .map_err(Error::from_problems)?;
    plan.remember_only(&old.plan);
    let widened = Arc::new(old.revision(
        plan,
        [&old.definitions, &definitions[old.definitions.len()..]].concat(),
    ));
    let ledger = host.changes.lock();
    if ledger.is_frozen {
        return Err(frozen());
    }
    host.switch_to(widened.clone(), &ledger);
    Ok(widened)
}
