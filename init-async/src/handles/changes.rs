/// The ways to change a running registry, which `Registry` and `Lookup` share. The type supplies `manager` and `selector`.
macro_rules! changes {
    () => {
        /// Makes what `selector` picks anew, with all that holds it, as far as those were active.
        ///
        /// The new instances are built while the old ones serve, and this returns when lookups have switched to them.
        /// Each old one is disposed once its [users](crate::Builder::retire_timeout) have ended. It also brings back what was
        /// [stopped](Self::stop). [Exclusive](crate::Component::exclusive) components stop first instead.
        ///
        /// # Errors
        ///
        /// Fails if nothing matches, or a provider fails. The new instances have then been disposed, and the old go on.
        ///
        /// # Cancel safety
        ///
        /// Once polled, the change goes on if the future is dropped.
        pub async fn restart(
            &self,
            selector: impl Into<Selector>,
        ) -> Result<$crate::ChangeReport, Error> {
            self.change($crate::kernel::Command::Restart(
                self.selector().clone().and(selector),
            ))
            .await
        }

        /// What a [`restart`](Self::restart) of `selector` would make anew now, the matches included. It changes nothing.
        ///
        /// # Errors
        ///
        /// Fails if nothing matches.
        pub fn would_restart(
            &self,
            selector: impl Into<Selector>,
        ) -> Result<Vec<$crate::Tag>, Error> {
            $crate::kernel::would_restart(self.manager(), &self.selector().clone().and(selector))
        }

        /// Puts `component` in the place of the one that `selector` picks, active or not, as a
        /// [`restart`](Self::restart) would.
        ///
        /// # Errors
        ///
        /// As for `restart`, and if the new wiring is not valid.
        pub fn restart_with<T: ?Sized, S: Into<Selector>>(
            &self,
            selector: S,
            component: $crate::Component<T>,
        ) -> impl Future<Output = Result<$crate::ChangeReport, Error>> + Send + use<'_, T, S> {
            let mut code = Vec::new();
            let stub = Box::new(component.into_parts().enlist(&mut code));
            self.change($crate::kernel::Command::Replace(
                self.selector().clone().and(selector),
                stub,
                code,
            ))
        }

        /// Disposes what `selector` picks, after all that holds it, and returns when they are gone.
        ///
        /// It first waits for the requests that have used them. Lookups of them then fail with
        /// [`Stopped`](crate::ErrorKind::Stopped), until a [`restart`](Self::restart) of the matches.
        ///
        /// # Errors
        ///
        /// Fails if nothing matches. If a task or disposer fails, they are stopped all the same.
        ///
        /// # Cancel safety
        ///
        /// Once polled, the change goes on if the future is dropped.
        pub async fn stop(
            &self,
            selector: impl Into<Selector>,
        ) -> Result<$crate::ChangeReport, Error> {
            self.change($crate::kernel::Command::Stop(
                self.selector().clone().and(selector),
            ))
            .await
        }

        /// Reads the configuration sources and wiring files again, and [restarts](Self::restart) what they change.
        ///
        /// That is what holds a bean or a setting whose value differs. Added beans are started with what they
        /// drive, and removed ones stopped. Equal content changes nothing. Calls that pile up share one reload.
        ///
        /// # Errors
        ///
        /// Fails, and changes nothing, for all that would fail `build()`, and if a provider fails. The error is
        /// logged too, and is among the [troubles](crate::Health::troubles) until a reload succeeds.
        ///
        /// # Cancel safety
        ///
        /// Once polled, the change goes on if the future is dropped.
        pub async fn reload(&self) -> Result<$crate::ChangeReport, Error> {
            self.change($crate::kernel::Command::Reload).await
        }

        /// Has each schedule of what `selector` picks run once more, as soon as no run of it is in progress.
        ///
        /// It does not wait for the run, and the schedule's times stay as they are. Calls that pile up before the run
        /// begins count as one, and a stop or a restart before then drops it.
        ///
        /// # Errors
        ///
        /// Fails if this process is keeping no such schedule, as when another replica holds its lease.
        pub fn run_now(&self, selector: impl Into<Selector>) -> Result<(), Error> {
            self.manager()
                .host
                .run_now(&self.selector().clone().and(selector))
        }

        /// Disposes the [keyed](crate::Component::per) instances of `key`, and says whether it had any. The next
        /// request for it gets new ones.
        ///
        /// If open requests are using them, this returns at once, and they are disposed when those have ended.
        ///
        /// # Errors
        ///
        /// Fails if no component has this type of key, or a disposer that it waited for fails.
        pub async fn evict<K>(&self, key: &K) -> Result<bool, Error>
        where
            K: Clone + Eq + std::hash::Hash + Send + Sync + 'static,
        {
            self.manager()
                .evict(init_core::TypeKey::of::<K>(), key)
                .await
        }

        async fn change(
            &self,
            command: $crate::kernel::Command,
        ) -> Result<$crate::ChangeReport, Error> {
            $crate::kernel::change_from(self.place()?, command).await
        }
    };
}

pub(crate) use changes;
