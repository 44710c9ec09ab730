mod trail;

use std::{error::Error as StdError, fmt, ops::Range, panic::Location, sync::Arc};

use init_core::{Descriptor, Problem, ProblemKind, Tag};
pub(crate) use trail::Trail;

use crate::rt::{Panic, catch_panic};

/// Any error that a provider, task or disposer may return.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// The most steps of a path that a report prints. [`Error::path`] has them all.
const MOST_STEPS: usize = 200;

/// The middle that is not printed of a path this long.
fn skipped(steps: usize) -> Range<usize> {
    MOST_STEPS / 2..steps.saturating_sub(MOST_STEPS / 2)
}

/// What went wrong, in a form to match on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Nothing provides something that is required.
    Missing,
    /// Several components match where one is wanted.
    Ambiguous,
    /// A name is used twice.
    Duplicate,
    /// Components wait for each other.
    Cycle,
    /// A longer-lived component would hold a request-scoped one.
    Captive,
    /// A replacement, `arg`, binding, decorator or root applies to nothing.
    Unmatched,
    /// A setting, file or declaration is malformed or contradicts another.
    Invalid,
    /// A provider returned an error.
    Provider,
    /// A supervised task returned an error.
    Task,
    /// A disposer returned an error.
    Dispose,
    /// A health check returned an error.
    Unhealthy,
    /// A provider, task, disposer or health check panicked.
    Panic,
    /// A provider, task, disposer or health check ran out of time.
    Timeout,
    /// The component, or the whole registry, is stopping or has stopped.
    ShuttingDown,
    /// A request-scoped component was asked for outside a request scope.
    NoScope,
    /// The request scope is closed.
    ScopeClosed,
    /// A singleton cannot be replaced, because it is active.
    AlreadyActive,
    /// The Tokio runtime is absent or shutting down, or cannot listen for signals.
    Runtime,
    /// The application [asked for a shutdown](crate::ShutdownHandle::fail) because of an error.
    Requested,
    /// A provider [turned the request down](Error::refused).
    Refused,
    /// The component has been [stopped](crate::Registry::stop), or removed by a reload.
    Stopped,
    /// The wiring cannot be edited while a restart, stop or reload is under way.
    Changing,
}

/// The error of every fallible call in this crate. Clones are cheap.
///
/// `Debug` is the whole report, causes included, since that is what `main` prints. `Display` leaves
/// out the causes, which [`source`](StdError::source) gives: the first is the user's own error.
#[derive(Clone)]
pub struct Error(Arc<Report>);

#[derive(Clone)]
struct Report {
    cause: Arc<Cause>,
    path: Trail<Step>,
    related: Vec<Error>,
}

struct Cause {
    kind: ErrorKind,
    message: String,
    component: Option<Tag>,
    source: Option<BoxError>,
    problems: Vec<Problem>,
}

/// The source of every `ShuttingDown` error. Wrappers such as anyhow's hide an error's type but keep its
/// source, so this shows that a provider only passed the stop on.
#[derive(Debug, thiserror::Error)]
#[error("the registry is stopping")]
struct Stopping;

/// The same for every `Refused` error.
#[derive(Debug, thiserror::Error)]
#[error("refused")]
struct Refusing(#[source] BoxError);

#[derive(Clone)]
struct Step {
    name: Tag,
    location: &'static Location<'static>,
}

impl Error {
    /// The error with which a provider turns down a request that is at fault, such as one with a bad token.
    ///
    /// It travels like any failure, with the kind [`Refused`](ErrorKind::Refused) and `reason` among its sources,
    /// but is neither logged as an error nor counted as a failure.
    ///
    /// The provider of a singleton returns it to end its [retries](crate::Component::retry), as for a wrong password.
    /// That is logged and counted.
    pub fn refused(reason: impl Into<BoxError>) -> Self {
        Self::caused(
            ErrorKind::Refused,
            "the request was refused",
            Refusing(reason.into()).into(),
        )
    }

    /// What went wrong. Where `build()` found several problems, this is the kind of the first.
    pub fn kind(&self) -> ErrorKind {
        self.0.cause.kind
    }

    /// The name of the component at fault, if one is.
    pub fn component(&self) -> Option<&Tag> {
        self.0.cause.component.as_ref()
    }

    /// The dependency path, from what was asked for down to what failed.
    pub fn path(&self) -> impl Iterator<Item = &Tag> {
        self.0.path.iter().map(|step| &step.name)
    }

    /// Every wiring problem that `build()`, a lookup or a change found.
    pub fn problems(&self) -> &[Problem] {
        &self.0.cause.problems
    }

    /// The errors that followed this one, such as those of disposers after a failed start.
    pub fn related(&self) -> &[Error] {
        &self.0.related
    }

    fn from_cause(cause: Cause) -> Self {
        Self(Arc::new(Report {
            cause: Arc::new(cause),
            path: Trail::EMPTY,
            related: Vec::new(),
        }))
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::from_cause(Cause::new(kind, message.into()))
    }

    pub(crate) fn caused(kind: ErrorKind, message: impl Into<String>, source: BoxError) -> Self {
        Self::from_cause(Cause {
            source: Some(source),
            ..Cause::new(kind, message.into())
        })
    }

    pub(crate) fn about(kind: ErrorKind, name: &Tag, message: String) -> Self {
        Self::from_cause(Cause {
            component: Some(name.clone()),
            ..Cause::new(kind, message)
        })
    }

    /// `role` is what panicked: "the provider", say.
    pub(crate) fn panicked(role: &str, name: &Tag, panic: &Panic) -> Self {
        Self::about(
            ErrorKind::Panic,
            name,
            format!("{role} of `{name}` {panic}"),
        )
    }

    pub(crate) fn failed(kind: ErrorKind, role: &str, name: &Tag, source: BoxError) -> Self {
        let cause = Cause::new(kind, format!("{role} of `{name}` failed"));
        Self::from_cause(Cause {
            component: Some(name.clone()),
            source: Some(source),
            ..cause
        })
    }

    /// A refusal stays one inside the provider's own error type.
    pub(crate) fn of_provider(name: &Tag, source: BoxError) -> Self {
        let chain =
            || std::iter::successors(Some(&*source as &dyn StdError), |&source| source.source());
        let is_refusal =
            catch_panic(|| chain().any(|source| source.is::<Refusing>())).unwrap_or(false);
        Self::failed(
            if is_refusal {
                ErrorKind::Refused
            } else {
                ErrorKind::Provider
            },
            "the provider",
            name,
            source,
        )
    }

    /// Whether it is as [`refused`](Self::refused) made it.
    pub(crate) fn is_bare_refusal(&self) -> bool {
        self.kind() == ErrorKind::Refused
            && self.component().is_none()
            && self.path().next().is_none()
    }

    /// For the provider of a singleton that has returned a bare refusal.
    pub(crate) fn gave_up(name: &Tag, refusal: Self) -> Self {
        let message = format!("the provider of `{name}` gave up, and no `retry` applies to that");
        Self::from_cause(Cause {
            component: Some(name.clone()),
            source: Some(refusal.into()),
            ..Cause::new(ErrorKind::Refused, message)
        })
    }

    pub(crate) fn runtime_gone(name: &Tag) -> Self {
        let message = format!(
            "work on `{name}` could not go on: it needs a running Tokio runtime with timers enabled"
        );
        Self::about(ErrorKind::Runtime, name, message)
    }

    /// Whether it is `ShuttingDown`, bare or wrapped in a provider's own error.
    pub(crate) fn only_passes_on_the_stop(&self) -> bool {
        // Following the sources runs the user's code.
        catch_panic(|| self.sources().any(|source| source.is::<Stopping>())).unwrap_or(false)
    }

    fn sources(&self) -> impl Iterator<Item = &(dyn StdError + 'static)> {
        std::iter::successors(self.source(), |&source| source.source())
    }

    /// The sources that say more than the error itself.
    pub(crate) fn causes(&self) -> impl Iterator<Item = &(dyn StdError + 'static)> {
        self.sources()
            .filter(|source| !source.is::<Stopping>() && !source.is::<Refusing>())
            .filter(|source| !source.downcast_ref().is_some_and(Self::is_bare_refusal))
    }

    pub(crate) fn from_problems(problems: Vec<Problem>) -> Self {
        let kind = match problems.first().map(Problem::kind) {
            Some(ProblemKind::Missing) => ErrorKind::Missing,
            Some(ProblemKind::Ambiguous) => ErrorKind::Ambiguous,
            Some(ProblemKind::Duplicate) => ErrorKind::Duplicate,
            Some(ProblemKind::Cycle) => ErrorKind::Cycle,
            Some(ProblemKind::Captive) => ErrorKind::Captive,
            Some(ProblemKind::Unmatched) => ErrorKind::Unmatched,
            _ => ErrorKind::Invalid,
        };
        Self::from_cause(Cause {
            problems,
            ..Cause::new(kind, String::new())
        })
    }

    /// The first of `errors` with the rest related to it.
    pub(crate) fn gather(errors: Vec<Error>) -> Result<(), Error> {
        let mut errors = errors.into_iter();
        errors
            .next()
            .map_or(Ok(()), |first| Err(first.followed_by(errors)))
    }

    pub(crate) fn followed_by(mut self, later: impl IntoIterator<Item = Error>) -> Self {
        for error in later {
            Arc::make_mut(&mut self.0).related.push(error);
        }
        self
    }

    /// Puts `dependent` at the front of the path.
    pub(crate) fn through(mut self, dependent: &Descriptor) -> Self {
        let report = Arc::make_mut(&mut self.0);
        report.path = report.path.with_front(Step {
            name: dependent.name().clone(),
            location: dependent.location(),
        });
        self
    }

    /// Equal for errors that are one failure, seen by different waiters.
    pub(crate) fn identity(&self) -> usize {
        Arc::as_ptr(&self.0.cause).addr()
    }

    fn headline(&self, f: &mut dyn fmt::Write) -> fmt::Result {
        match self.problems() {
            [] => f.write_str(&self.0.cause.message),
            [only] => write!(f, "{only}"),
            several => {
                write!(f, "{} problems in the wiring", several.len())?;
                for (at, problem) in several.iter().enumerate() {
                    write!(f, "\n\n{}. {problem}", at + 1)?;
                }
                Ok(())
            }
        }
    }

    fn report(&self, f: &mut dyn fmt::Write) -> fmt::Result {
        self.headline(f)?;
        let width = self
            .path()
            .map(|name| name.as_str().chars().count())
            .max()
            .unwrap_or(0);
        let skipped = skipped(self.path().count());
        for (at, Step { name, location }) in self.0.path.iter().enumerate() {
            if !skipped.contains(&at) {
                let joint = if at == 0 { "\n     " } else { "   → " };
                write!(
                    f,
                    "\n{joint}{name:width$}  {}:{}",
                    location.file(),
                    location.line()
                )?;
            } else if at == skipped.start {
                write!(f, "\n   → … {} more", skipped.len())?;
            }
        }
        let mut gap = "\n";
        for source in self.causes() {
            write!(
                f,
                "{gap}\n  caused by: {}",
                source.to_string().replace('\n', "\n    ")
            )?;
            gap = "";
        }
        self.related()
            .iter()
            .try_for_each(|later| write!(f, "\n\nalso: {later:?}"))
    }
}

impl Cause {
    fn new(kind: ErrorKind, message: String) -> Self {
        let source = (kind == ErrorKind::ShuttingDown).then(|| Stopping.into());
        Self {
            kind,
            message,
            component: None,
            source,
            problems: Vec::new(),
        }
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::from_problems(vec![problem])
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.headline(f)?;
        let steps = self.path().count();
        if steps > 1 {
            let skipped = skipped(steps);
            for (at, name) in self.path().enumerate() {
                if !skipped.contains(&at) {
                    write!(f, "{}{name}", if at == 0 { " (" } else { " → " })?;
                } else if at == skipped.start {
                    f.write_str(" → …")?;
                }
            }
            f.write_str(")")?;
        }
        self.related()
            .iter()
            .try_for_each(|later| write!(f, "; also: {later}"))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.report(f)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.cause.source.as_deref().map(|source| source as _)
    }
}
