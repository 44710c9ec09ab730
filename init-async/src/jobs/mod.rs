//! Consumers and schedules: work that gets a request scope for each job, as a server gets one for each request.
//!
//! Both are eager components with one task, which opens scopes and so stops before all that a job may use. The
//! handler's parameters are *lazy* needs of that component. So they are validated and order the shutdown, and a change
//! to them leaves the component running.
//!
//! | File | Job |
//! |---|---|
//! | `consumer`, `schedule` | The public settings, and the task that finds the next job. |
//! | `handler` | Declares the handler's parameters, and gets them in a job's scope. |
//! | `worker` | The provider and the instance that both kinds share. |
//! | `runner` | One job, from the opening of its scope to its settling. |

mod consumer;
mod handler;
mod runner;
mod schedule;
mod worker;

pub use consumer::{JobStream, Jobs};
pub use schedule::{Schedule, ScheduledTime};
