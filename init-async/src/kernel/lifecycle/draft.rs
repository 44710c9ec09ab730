//! From what was asked for to a generation that is valid, and not yet built.

use std::{path::PathBuf, sync::Arc};

use init_core::{ComponentId, Configuration, Descriptor, Plan, Selector};

use super::{
    reach::{Aim, Down, Fate, Reach},
    removed,
    revise::{frozen, replacement},
};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{self, Definition, Generation},
        host::{ChangeKind, ChangeReport, Event, Host, Wiring},
        scope_manager::ScopeManager,
        store::SlotId,
    },
    rt::{self, catch_panic},
};

/// What a caller asks for.
pub(crate) enum Command {
    Restart(Selector),
    /// With the stub, whose tokens count from 0, and its code.
    Replace(Selector, Box<Descriptor>, Vec<Arc<Definition>>),
    /// To restart this instance, unless that has been done.
    Rebuild(SlotId),
    Stop(Selector),
    Reload,
}

impl Command {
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
    /// All the edits that a reload must make again once this has been applied.
    pub(super) edits: Configuration,
    /// The files of the sources that are blank in it.
    pub(super) blanks: Vec<PathBuf>,
}

/// What a reload has read.
struct NewContent {
    wiring: Wiring,
    blanks: Vec<PathBuf>,
}

impl Draft {
    /// With `rereads`, the sources are read first. What is `down` is made anew whatever else changes.
    pub(super) async fn of(
        manager: &ScopeManager,
        command: &Command,
        rereads: bool,
        down: &Down,
    ) -> Result<Self, Error> {
        let host = &manager.host;
        let read = if rereads {
            host.emit(Event::Reloading);
            reread(host.clone()).await?
        } else {
            None
        };
        planning(|| Self::plan(manager, command, down, read))
    }

    fn plan(
        manager: &ScopeManager,
        command: &Command,
        down: &Down,
        read: Option<NewContent>,
    ) -> Result<Self, Error> {
        let host = &manager.host;
        let old = Arc::clone(&host.generation());
        let mut edits = host.changes.lock().edits.clone();
        let is_reread = read.is_some();
        let NewContent {
            wiring: (configuration, mut definitions),
            blanks,
        } = read.unwrap_or_else(|| NewContent {
            wiring: (old.plan.configuration().clone(), old.definitions.clone()),
            blanks: host.changes.lock().blanks.clone(),
        });
        let stub_token = if let Command::Replace(_, _, code) = command {
            removed::place(&mut definitions, code)
        } else {
            0
        };
        let vacant = removed::vacant_ids(manager, &old);
        let plan_with = |mut configuration: Configuration, edits: &Configuration| {
            if is_reread {
                configuration.apply_edits(edits);
            }
            if let Command::Replace(selector, stub, _) = command {
                configuration.replace(
                    selector.clone(),
                    Descriptor::clone(stub).offset_tokens(stub_token),
                );
            }
            generation::plan(configuration, &definitions, Some(&old.plan), &vacant)
                .map_err(Error::from_problems)
        };
        let unedited = (is_reread && edits.has_edits()).then(|| configuration.clone());
        let mut plan = plan_with(configuration, &edits)?;
        // An edit goes with the component that it names.
        if let Some(unedited) = unedited
            && edits.drop_stale_edits(&plan)
        {
            plan = plan_with(unedited, &edits)?;
        }

        let aim = match command {
            Command::Restart(selector) => Aim::Restart(plan.named_by(selector)?),
            Command::Stop(selector) => Aim::Stop(plan.named_by(selector)?),
            Command::Rebuild(slot) => Aim::Rebuild(*slot),
            Command::Replace(..) => {
                edits.add_edits(replacement(&plan, stub_token));
                Aim::Follow
            }
            Command::Reload => Aim::Follow,
        };
        removed::drop_unused_code(&mut definitions, &old, &plan, host.changes.built_tokens);
        let has_new_ids = plan.ids().len() > old.plan.ids().len()
            || vacant
                .iter()
                .any(|&id| plan.descriptor(id).name() != old.name(id));
        let old = if has_new_ids {
            widen(host, &old, &plan, definitions.len())?
        } else {
            old
        };
        let reach = Reach::of(&old, &plan, &definitions, &aim, down)?;
        let next = Arc::new(reach.successor(&old, plan, definitions));
        Ok(Self {
            old,
            next,
            reach,
            edits,
            blanks,
        })
    }

    /// The way back to the old wiring, with new instances of what stopped first, unless `command` was to rebuild that.
    pub(super) fn undoing(host: &Host, command: &Command, down: &Down) -> Result<Self, Error> {
        let old = Arc::clone(&host.generation());
        let broken_by = if let Command::Rebuild(slot) = command {
            Some(slot.component)
        } else {
            None
        };
        let reach = Reach::undoing(&old, down, broken_by);
        let plan = planning(|| {
            old.plan
                .revise(old.plan.configuration().clone())
                .map_err(Error::from_problems)
        })?;
        let next = Arc::new(reach.successor(&old, plan, old.definitions.clone()));
        let ledger = host.changes.lock();
        Ok(Self {
            old,
            next,
            reach,
            edits: ledger.edits.clone(),
            blanks: ledger.blanks.clone(),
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
}

/// Planning runs users' selector functions and `Deserialize` impls, which may panic.
fn planning<T>(plan: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    catch_panic(plan).unwrap_or_else(|panic| {
        Err(Error::new(
            ErrorKind::Panic,
            format!("planning a change {panic}"),
        ))
    })
}

/// `None` if the registry has no sources.
async fn reread(host: Arc<Host>) -> Result<Option<NewContent>, Error> {
    if host.changes.sources.is_none() {
        return Ok(None);
    }
    let read = move || {
        let sources = host.changes.sources.as_ref()?;
        let before = sources.digest();
        let wiring = sources.read(host.generation().definitions.clone());
        let blanks = sources.blanks();
        // If they changed meanwhile, nobody knows which content was read.
        let is_steady = host.clock.limits.watch_period.is_none() || sources.digest() == before;
        let mut ledger = host.changes.lock();
        ledger.last_read = is_steady.then_some(before);
        ledger.is_worth_retrying = false;
        Some(wiring.map(|wiring| NewContent { wiring, blanks }))
    };
    let read = rt::blocking(move || catch_panic(read))
        .await
        .ok_or_else(ChangeReport::lost)?;
    let read =
        read.map_err(|panic| Error::new(ErrorKind::Panic, format!("reading the sources {panic}")))?;
    read.transpose().map_err(Error::from_problems)
}

/// Gives the current generation the ids that `plan` gives to new components, as removed components. The rest of the kernel can then
/// name and order their instances while those are staged.
fn widen(
    host: &Host,
    old: &Generation,
    plan: &Plan,
    tokens: usize,
) -> Result<Arc<Generation>, Error> {
    let mut plan = plan
        .revise(old.plan.configuration().clone())
        .map_err(Error::from_problems)?;
    plan.remember_only(&old.plan);
    let mut definitions = old.definitions.clone();
    definitions.resize(tokens, Definition::removed(true));
    let widened = Arc::new(old.revision(plan, definitions));
    let ledger = host.changes.lock();
    if ledger.is_frozen {
        return Err(frozen());
    }
    host.switch_to(widened.clone(), &ledger);
    Ok(widened)
}
