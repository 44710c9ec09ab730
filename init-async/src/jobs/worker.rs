//! The component that a consumer or a schedule is.

use std::{
    future::{Ready, ready},
    sync::Arc,
    time::Duration,
};

use init_core::{Descriptor, Problem, ProblemKind};
use tokio_util::sync::CancellationToken;

use super::{
    handler::{Handler, Parameters},
    runner::{Room, Runner},
};
use crate::{
    component::{Component, function_path},
    error::Error,
    inject::{Injectable, Needs, callable::sealed::Sealed},
    instance::{HookFuture, Instance, Reporter, Work},
    kernel::{Place, Resolved},
    leases::Holding,
    provider::Via,
};

/// The task of one instance, which finds the jobs and gives them to the runner.
pub(super) type Feed =
    Box<dyn FnOnce(Arc<Runner>, CancellationToken, Reporter) -> HookFuture + Send>;

type MakeFeed = Box<dyn Fn(&mut Resolved<'_>) -> Result<Feed, Error> + Send + Sync>;

/// The provider of a consumer or a schedule. Its name is the default one where the handler is a closure.
pub(super) struct Worker {
    pub(super) work: Work,
    pub(super) handler: Arc<dyn Handler>,
    pub(super) at_most: usize,
    pub(super) timeout: Option<Duration>,
    /// Declares the parameters that `feed` takes. They come after the handler's.
    pub(super) declare: fn(&mut Needs),
    pub(super) feed: MakeFeed,
}

impl Worker {
    /// The component, named after the handler `H`. Each of its scopes is given a `Job`.
    #[track_caller]
    pub(super) fn component<H, Job: Send + Sync + 'static>(self) -> Component {
        let has_no_time = self.timeout.is_some_and(|timeout| timeout.is_zero());
        let mut component = Component::eager(self)
            .erase()
            .implying(Component::given::<Job>());
        if let Some(path) = function_path::<H>() {
            component = component.map_descriptor(|it| it.with_path(path));
        }
        if has_no_time {
            let help = "give it a longer one, or `None` for no limit";
            component = component.map_descriptor(invalid("the timeout of a job is zero", help));
        }
        component
    }
}

/// Has `build()` fail for a setting of the component.
pub(super) fn invalid(title: &str, help: &str) -> impl FnOnce(Descriptor) -> Descriptor + use<> {
    let problem = Problem::new(ProblemKind::Invalid, title.to_owned()).with_help(help.to_owned());
    |it| it.with_own_problem(problem)
}

impl Sealed<Via<3>> for Worker {}

#[diagnostic::do_not_recommend]
impl Injectable<Via<3>> for Worker {
    type Output = Ready<Instance<Room>>;

    fn prepare(
        self,
        needs: &mut Needs,
    ) -> impl Fn(Via<3>, &mut Resolved<'_>) -> Result<Self::Output, Error> + Send + Sync + use<>
    {
        self.handler.declare(needs);
        let edges = needs.make_lazy();
        (self.declare)(needs);
        needs.push_everything();
        move |_, resolved| {
            let parameters = Parameters::take(&edges, resolved)?;
            let feed = (self.feed)(resolved)?;
            let manager = Place::of(resolved).manager().clone();
            let opener = resolved.question.asker;
            let handler = self.handler.clone();
            let Self { work, timeout, .. } = self;
            let task = move |room, stop, reporter: Reporter| -> HookFuture {
                Box::pin(async move {
                    let runner = Arc::new(Runner {
                        manager,
                        opener,
                        handler,
                        parameters,
                        timeout,
                        room,
                        journal: reporter.journal(work),
                        abandoned: CancellationToken::new(),
                        holding: Holding::of_this_task(),
                    });
                    // The jobs have tasks of their own, which must not outlive this one if it is aborted.
                    let _abandon = runner.abandoned.clone().drop_guard();
                    feed(runner, stop, reporter).await
                })
            };
            let instance = Instance::new(Room::new(self.at_most))
                .with_reporting_task(task)
                .on_dispose(Room::close);
            Ok(ready(instance))
        }
    }
}
