/// The ways to see a registry, which `Registry` and `Lookup` share. The type supplies `manager`.
macro_rules! inspections {
    () => {
        /// Where the registry is in its life.
        pub fn state(&self) -> $crate::State {
            self.manager().host.status.state()
        }

        /// Runs the health checks of the active components concurrently, each within the
        /// [health timeout](crate::Builder::health_timeout), and lists the troubles. Callers at the same time share one run.
        ///
        /// It activates nothing, except to try a failed [critical](crate::Component::critical) singleton again.
        pub async fn health(&self) -> $crate::Health {
            $crate::Health::of(self.manager()).await
        }

        /// Every component with its state, and those that were left out. It prints as a table.
        pub fn components(&self) -> $crate::Listing {
            $crate::Listing::of(self.manager())
        }

        /// What the named component needs, and who needs it.
        ///
        /// # Errors
        ///
        /// Fails, with the nearest name, if there is no such component.
        pub fn explain(&self, name: &str) -> Result<$crate::Explanation, Error> {
            $crate::Explanation::of(self.manager(), name)
        }

        /// The dependency graph, with lazy edges and shutdown layers, and the instances of factories that have run.
        pub fn export(&self, format: $crate::Format) -> String {
            let generation = self.manager().host.generation();
            generation
                .plan
                .export(format, |id| $crate::inspect::yielded(&generation, id))
        }

        /// What a change is waiting for, which old instances are still held, and what the last changes did.
        pub fn changes(&self) -> $crate::Changes {
            $crate::Changes::of(self.manager())
        }

        /// The critical path of the start, once that has succeeded. It prints as a timeline.
        pub fn start_report(&self) -> Option<$crate::StartReport> {
            $crate::StartReport::of(&self.manager().host)
        }

        /// Each component's time and outcome, once the registry has stopped. It prints as a table.
        pub fn shutdown_report(&self) -> Option<$crate::ShutdownReport> {
            $crate::ShutdownReport::of(&self.manager().host)
        }
    };
}

pub(crate) use inspections;
