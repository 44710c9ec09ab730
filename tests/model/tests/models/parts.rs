//! Components that write down what happens to them.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use init_async::*;
use shuttle::future::yield_now;

/// Behind a real mutex, so that writing to it is no point at which to switch threads.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<(Moment, &'static str)>>>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Built,
    Closing,
    Closed,
    Dropped,
}

impl Log {
    fn push(&self, event: Moment, name: &'static str) {
        self.0.lock().unwrap().push((event, name));
    }

    pub fn count(&self, event: Moment, name: &str) -> usize {
        self.0
            .lock()
            .unwrap()
            .iter()
            .filter(|it| **it == (event, name))
            .count()
    }

    /// Every instance of `names` was disposed once, and before any of a later name began to be.
    #[track_caller]
    pub fn assert_disposed_in_order(&self, names: &[&str]) {
        let events = self.0.lock().unwrap().clone();
        for (at, name) in names.iter().enumerate() {
            assert_eq!(
                self.count(Moment::Built, name),
                self.count(Moment::Closed, name),
                "{name}: {events:?}"
            );
            let ended = events.iter().rposition(|it| *it == (Moment::Closed, *name));
            let next = events
                .iter()
                .position(|it| it.0 == Moment::Closing && names[at + 1..].contains(&it.1));
            assert!(
                ended.zip(next).is_none_or(|(ended, next)| ended < next),
                "{name} was late: {events:?}"
            );
        }
    }

    #[track_caller]
    pub fn assert_all_dropped(&self) {
        let events = self.0.lock().unwrap().clone();
        let count = |event| events.iter().filter(|it| it.0 == event).count();
        assert_eq!(count(Moment::Built), count(Moment::Dropped), "{events:?}");
    }

    /// Whether its provider and disposer finish at their first poll is up to the schedule.
    pub fn part(&self, name: &'static str) -> Part {
        Part {
            name,
            log: self.clone(),
            needs: Vec::new(),
            awaits: None,
            fails: false,
        }
    }
}

#[derive(Debug)]
pub struct Unit {
    pub name: &'static str,
    pub held: Vec<Arc<Unit>>,
    pub is_closing: AtomicBool,
    log: Log,
}

impl std::fmt::Debug for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.lock().unwrap().fmt(f)
    }
}

impl Drop for Unit {
    fn drop(&mut self) {
        self.log.push(Moment::Dropped, self.name);
    }
}

pub struct Part {
    name: &'static str,
    log: Log,
    needs: Vec<&'static str>,
    awaits: Option<&'static str>,
    fails: bool,
}

impl Part {
    pub fn needs(mut self, name: &'static str) -> Self {
        self.needs.push(name);
        self
    }

    /// Its provider awaits a supplier of `name`.
    pub fn awaits(self, name: &'static str) -> Self {
        Self {
            awaits: Some(name),
            ..self
        }
    }

    pub fn fails(self) -> Self {
        Self {
            fails: true,
            ..self
        }
    }

    pub fn scoped(self, scope: fn(Self) -> Component<Unit>) -> Component<Unit> {
        let name = self.name;
        scope(self).name(name)
    }
}

async fn perhaps_wait() {
    use shuttle::rand::Rng;
    if shuttle::rand::thread_rng().r#gen() {
        yield_now().await;
    }
}

#[async_trait]
impl Provider for Part {
    type Value = Unit;

    fn declare(&self, parameters: &mut Parameters<'_>) {
        for name in &self.needs {
            parameters.add::<Arc<Unit>>().select(*name);
        }
        if let Some(name) = self.awaits {
            parameters.add::<Supplier<Unit>>().select(name);
        }
    }

    async fn provide(&self, mut arguments: Arguments) -> Result<Instance<Unit>, BoxError> {
        perhaps_wait().await;
        let held = self
            .needs
            .iter()
            .map(|_| arguments.take())
            .collect::<Result<_, _>>()?;
        if self.awaits.is_some() {
            arguments.take::<Supplier<Unit>>()?.get().await?;
        }
        if self.fails {
            return Err("planted".into());
        }
        self.log.push(Moment::Built, self.name);
        Ok(Instance::new(Unit {
            name: self.name,
            held,
            is_closing: false.into(),
            log: self.log.clone(),
        })
        .on_dispose(|unit| async move {
            unit.is_closing.store(true, SeqCst);
            unit.log.push(Moment::Closing, unit.name);
            perhaps_wait().await;
            unit.log.push(Moment::Closed, unit.name);
        }))
    }
}

/// With no time limits, since any timer may fire at once.
pub fn registry<const N: usize>(components: [Component<Unit>; N]) -> Registry {
    builder(components).build().unwrap()
}

pub fn builder<const N: usize>(components: [Component<Unit>; N]) -> Builder {
    let builder = Registry::builder()
        .activation_timeout(None)
        .dispose_timeout(None)
        .shutdown_timeout(None);
    components.into_iter().fold(builder, Builder::register)
}

pub fn get(lookup: Lookup) -> shuttle::thread::JoinHandle<Result<Arc<Unit>, ErrorKind>> {
    crate::explore::spawn(async move { lookup.get().await.map_err(|error| error.kind()) })
}

#[track_caller]
pub fn assert_ok_or<T>(result: Result<T, ErrorKind>, allowed: &[ErrorKind]) {
    if let Err(kind) = result {
        assert!(allowed.contains(&kind), "{kind:?}");
    }
}
