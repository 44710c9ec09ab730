//! The parts of a builder that a reload applies again.

use std::{path::PathBuf, sync::Arc, time::Duration};

use init_core::{Configuration, Problem, ProblemKind};
use rustc_hash::FxHashMap;

use super::Builder;
use crate::kernel::{Definition, Reread, Wiring};

type Module = Box<dyn Fn(Builder) -> Builder + Send + Sync>;

#[derive(Default)]
pub(super) struct Reloading {
    /// These register components.
    modules: Vec<Module>,
    /// These edit the wiring, after all else.
    overlays: Vec<Module>,
    digests: Vec<Box<dyn Fn() -> u64 + Send + Sync>>,
    blanks: Vec<Box<dyn Fn() -> Vec<PathBuf> + Send + Sync>>,
    /// The wiring without what either kind made.
    base: Configuration,
}

/// Reloading by itself. See [`Registry::reload`](crate::Registry::reload).
impl Builder {
    /// Has [`Registry::run`](crate::Registry::run) reload at each SIGHUP. Windows has no such signal.
    pub fn reload_on_sighup(mut self) -> Self {
        self.settings.limits.reloads_on_sighup = true;
        self
    }

    /// Has the started registry read its sources each `period`, and reload when they have changed.
    ///
    /// It compares content, so it follows a link that is swapped, as Kubernetes does for a mounted folder. New content
    /// must read the same twice in a row, so a change takes up to two periods. Content that is not valid is not tried
    /// again. If only a provider failed it is, with pauses that double up to a minute. A file that has been emptied is
    /// taken for one that is being written, and the watch waits until it has content again.
    pub fn watch(mut self, period: Duration) -> Self {
        self.settings.limits.watch_period = Some(period);
        self
    }
}

/// How the features `config` and `wiring` take part in a reload.
#[doc(hidden)]
impl Builder {
    /// Applies `module` now, and at each reload in the place of what it registered.
    pub fn reloadable(mut self, module: impl Fn(Self) -> Self + Send + Sync + 'static) -> Self {
        self = self.register_named(&module);
        self.reloading.modules.push(Box::new(module));
        self
    }

    /// Applies `module`, which only edits the wiring, at the end of `build()` and of each reload.
    pub fn overlay(mut self, module: impl Fn(Self) -> Self + Send + Sync + 'static) -> Self {
        self.reloading.overlays.push(Box::new(module));
        self
    }

    /// Has a watch reload when what `digest` gives has changed.
    pub fn watched(mut self, digest: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        self.reloading.digests.push(Box::new(digest));
        self
    }

    /// Has a watch wait while `blanks`, the files that hold nothing but white space, has one that it had not before.
    pub fn watched_blanks(
        mut self,
        blanks: impl Fn() -> Vec<PathBuf> + Send + Sync + 'static,
    ) -> Self {
        self.reloading.blanks.push(Box::new(blanks));
        self
    }
}

impl Builder {
    /// Notes, in the code of what `module` registers, the names by which a reload finds it again.
    fn register_named(self, module: &dyn Fn(Self) -> Self) -> Self {
        let before = self.configuration.iter().len();
        let mut builder = module(self);
        for added in builder.configuration.iter().skip(before) {
            if let Some(definition) = builder
                .definitions
                .get_mut(added.token())
                .and_then(Arc::get_mut)
            {
                definition.extras_mut().read_as = Some(added.name().clone());
            }
        }
        builder
    }

    /// Applies the overlays, and gives the registry its sources.
    pub(super) fn finish_reloading(mut self) -> Self {
        let mut reloading = std::mem::take(&mut self.reloading);
        let limits = self.settings.limits;
        let has_sources = !reloading.digests.is_empty();
        if !has_sources && (limits.reloads_on_sighup || limits.watch_period.is_some()) {
            let problem = Problem::new(
                ProblemKind::Unmatched,
                "the registry is to reload, but has no source to read",
            );
            self = self.report(problem.with_help(
                "add `config(..)` or `wiring_file(..)`, or remove `watch` and `reload_on_sighup`",
            ));
        }
        if limits.watch_period.is_some_and(|period| period.is_zero()) {
            self = self.report(
                Problem::new(ProblemKind::Invalid, "the period of `watch` is zero")
                    .with_help("a second suits most"),
            );
        }
        if limits.watch_period.is_none() {
            reloading.blanks.clear();
        }
        if has_sources {
            reloading.base = Configuration::clone(&self.configuration);
            reloading.base.retain(|it| {
                self.definitions
                    .get(it.token())
                    .is_none_or(|it| it.extras().read_as.is_none())
            });
            reloading.base.forget_reading();
        }
        self = reloading
            .overlays
            .iter()
            .fold(self, |builder, overlay| overlay(builder));
        self.settings.sources = has_sources.then_some(reloading as Box<dyn Reread>);
        self
    }
}

impl Reread for Reloading {
    fn read(&self, definitions: Vec<Arc<Definition>>) -> Result<Wiring, Vec<Problem>> {
        let known = definitions.len();
        let builder = Builder {
            configuration: Box::new(self.base.clone()),
            definitions,
            ..Builder::default()
        };
        let builder = self
            .modules
            .iter()
            .fold(builder, |builder, module| builder.register_named(module));
        let Builder {
            mut configuration,
            mut definitions,
            problems,
            ..
        } = self
            .overlays
            .iter()
            .fold(builder, |builder, overlay| overlay(builder));
        if !problems.is_empty() {
            return Err(problems);
        }
        // Each takes the token that its name has, or else a free one, so that no list grows with the number of reloads.
        let named =
            |(token, it): (usize, &Arc<Definition>)| Some((it.extras().read_as.clone()?, token));
        let tokens: FxHashMap<_, _> = definitions[..known]
            .iter()
            .enumerate()
            .filter_map(named)
            .collect();
        let mut gaps: Vec<_> = (0..known)
            .rev()
            .filter(|&token| definitions[token].source.is_free())
            .collect();
        for fresh in definitions.split_off(known) {
            let Some(name) = fresh.extras().read_as.clone() else {
                continue;
            };
            let token = tokens
                .get(&name)
                .copied()
                .or_else(|| gaps.pop())
                .unwrap_or(definitions.len());
            match definitions.get_mut(token) {
                Some(old)
                    if old.extras().digest.is_some()
                        && old.extras().digest == fresh.extras().digest => {}
                Some(old) => *old = fresh,
                None => definitions.push(fresh),
            }
            configuration.update(name.as_str(), |mut it| {
                it.set_token(token);
                it
            });
        }
        Ok((*configuration, definitions))
    }

    fn blanks(&self) -> Vec<PathBuf> {
        self.blanks.iter().flat_map(|blanks| blanks()).collect()
    }

    fn digest(&self) -> Vec<u64> {
        self.digests.iter().map(|digest| digest()).collect()
    }
}
