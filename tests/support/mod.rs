//! Components that write down what happens to them, and when.

#![allow(dead_code, unreachable_pub, reason = "each test crate uses a part")]

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use init_async::{
    Arguments, BoxError, Instance, Lookup, Parameters, Provider, Supplier, async_trait,
};
use tokio::time::Instant;

/// Longer than any limit in any test, in milliseconds.
pub const FOREVER: u64 = 1_000_000_000;

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub async fn sleep(millis: u64) {
    if millis > 0 {
        tokio::time::sleep(ms(millis)).await;
    }
}

#[derive(Clone)]
pub struct Log {
    began: Instant,
    events: Arc<Mutex<Vec<(String, u64)>>>,
}

impl Log {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            events: Arc::default(),
        }
    }

    pub fn now(&self) -> u64 {
        self.began.elapsed().as_millis() as u64
    }

    pub fn push(&self, event: impl Into<String>) {
        self.events.lock().unwrap().push((event.into(), self.now()));
    }

    pub fn all(&self) -> Vec<String> {
        self.events
            .lock()
            .unwrap()
            .iter()
            .map(|(event, _)| event.clone())
            .collect()
    }

    /// The subjects of the events with this verb, in order.
    pub fn of(&self, verb: &str) -> Vec<String> {
        self.all()
            .iter()
            .filter_map(|event| Some(event.strip_prefix(verb)?.strip_prefix(' ')?.to_owned()))
            .collect()
    }

    /// The millisecond of an event that happened exactly once.
    #[track_caller]
    pub fn at(&self, event: &str) -> u64 {
        let times = self.times(event);
        assert_eq!(
            times.len(),
            1,
            "{event:?} in {:?}",
            self.events.lock().unwrap()
        );
        times[0]
    }

    /// The milliseconds at which it happened.
    pub fn times(&self, event: &str) -> Vec<u64> {
        self.events
            .lock()
            .unwrap()
            .iter()
            .filter(|(it, _)| it == event)
            .map(|(_, at)| *at)
            .collect()
    }

    pub fn part(&self, name: &str) -> Part {
        let (name, log) = (name.to_owned(), self.clone());
        Part {
            name,
            log,
            needs: Vec::new(),
            lazy: Vec::new(),
            lookup: false,
            build: (0, End::Well),
            failing: Default::default(),
            dispose: (0, End::Well),
            task: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Well,
    Error,
    Panic,
}

impl End {
    async fn after((millis, end): (u64, End), name: &str) -> io::Result<()> {
        sleep(millis).await;
        match end {
            End::Well => Ok(()),
            End::Error => Err(io::Error::other(format!("{name} broke"))),
            End::Panic => panic!("{name} blew up"),
        }
    }
}

/// Logs `begin`, `up`, `running`, `told`, `drained`, `closing`, `down` and `drop`, each followed by its name.
#[derive(Clone)]
pub struct Part {
    name: String,
    log: Log,
    needs: Vec<String>,
    lazy: Vec<String>,
    lookup: bool,
    build: (u64, End),
    /// The runs of the provider that fail, counted from 1, and how many there have been.
    failing: (Vec<usize>, Arc<AtomicUsize>),
    dispose: (u64, End),
    task: Option<u64>,
}

pub struct Unit {
    pub name: String,
    /// Which run of its provider made it.
    pub run: usize,
    pub held: Vec<Arc<Unit>>,
    pub suppliers: Vec<Supplier<Unit>>,
    pub lookup: Option<Lookup>,
    log: Log,
}

impl std::fmt::Debug for Unit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Unit {
    fn drop(&mut self) {
        self.log.push(format!("drop {}", self.name));
    }
}

macro_rules! scopes {
    ($($scope:ident)*) => {$(
        #[track_caller]
        pub fn $scope(self) -> init_async::Component<Unit> {
            let name = self.name.clone();
            init_async::Component::$scope(self).name(name)
        }
    )*};
}

impl Part {
    scopes!(service singleton eager request);

    pub fn needs(mut self, name: &str) -> Self {
        self.needs.push(name.into());
        self
    }

    pub fn lazy(mut self, name: &str) -> Self {
        self.lazy.push(name.into());
        self
    }

    pub fn with_lookup(self) -> Self {
        Self {
            lookup: true,
            ..self
        }
    }

    pub fn builds(self, millis: u64, end: End) -> Self {
        Self {
            build: (millis, end),
            ..self
        }
    }

    pub fn fails_in_runs(self, runs: impl IntoIterator<Item = usize>) -> Self {
        Self {
            failing: (runs.into_iter().collect(), Arc::default()),
            ..self
        }
    }

    pub fn disposes(self, millis: u64, end: End) -> Self {
        Self {
            dispose: (millis, end),
            ..self
        }
    }

    /// Has a task that takes this long to end once it is told to.
    pub fn drains(self, millis: u64) -> Self {
        Self {
            task: Some(millis),
            ..self
        }
    }
}

#[async_trait]
impl Provider for Part {
    type Value = Unit;

    fn declare(&self, parameters: &mut Parameters<'_>) {
        for name in &self.needs {
            parameters.add::<Arc<Unit>>().select(name.clone());
        }
        for name in &self.lazy {
            parameters.add::<Supplier<Unit>>().select(name.clone());
        }
        if self.lookup {
            parameters.add::<Lookup>();
        }
    }

    async fn provide(&self, mut arguments: Arguments) -> Result<Instance<Unit>, BoxError> {
        let Self {
            name, log, dispose, ..
        } = self.clone();
        log.push(format!("begin {name}"));
        let run = self.failing.1.fetch_add(1, Relaxed) + 1;
        End::after(
            if self.failing.0.contains(&run) {
                (self.build.0, End::Error)
            } else {
                self.build
            },
            &name,
        )
        .await?;
        let held = self
            .needs
            .iter()
            .map(|_| arguments.take())
            .collect::<Result<_, _>>()?;
        let suppliers = self
            .lazy
            .iter()
            .map(|_| arguments.take())
            .collect::<Result<_, _>>()?;
        log.push(format!("up {name}"));
        let unit = Unit {
            name,
            run,
            held,
            suppliers,
            lookup: arguments.take().ok(),
            log,
        };
        let instance = Instance::new(unit).on_outcome(move |unit, outcome| async move {
            unit.log.push(format!("closing {}", unit.name));
            unit.log.push(format!("{outcome:?} {}", unit.name));
            End::after(dispose, &unit.name).await?;
            unit.log.push(format!("down {}", unit.name));
            io::Result::Ok(())
        });
        let Some(millis) = self.task else {
            return Ok(instance);
        };
        Ok(instance.with_task(move |unit, stop| async move {
            unit.log.push(format!("running {}", unit.name));
            stop.cancelled().await;
            unit.log.push(format!("told {}", unit.name));
            sleep(millis).await;
            unit.log.push(format!("drained {}", unit.name));
        }))
    }
}

pub fn builder<const N: usize>(
    components: [init_async::Component<Unit>; N],
) -> init_async::Builder {
    components.into_iter().fold(
        init_async::Registry::builder(),
        init_async::Builder::register,
    )
}

#[track_caller]
pub fn registry<const N: usize>(
    components: [init_async::Component<Unit>; N],
) -> init_async::Registry {
    builder(components).build().unwrap()
}

pub async fn unit(
    registry: &init_async::Registry,
    name: &'static str,
) -> Result<Arc<Unit>, init_async::Error> {
    registry.select(name).get().await
}

pub fn path(error: &init_async::Error) -> Vec<&str> {
    error.path().map(init_async::Tag::as_str).collect()
}

/// What `tracing` is given on this thread while the guard lives, down to `INFO`.
pub fn capture_tracing() -> (impl Fn() -> String, tracing::subscriber::DefaultGuard) {
    capture_tracing_at(tracing::Level::INFO)
}

/// The same, down to `level`.
pub fn capture_tracing_at(
    level: tracing::Level,
) -> (impl Fn() -> String, tracing::subscriber::DefaultGuard) {
    #[derive(Clone, Default)]
    struct Sink(Arc<Mutex<Vec<u8>>>);

    impl io::Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.lock().unwrap().write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    // With one subscriber alive, `tracing` asks the *current* thread's whether a call site is wanted,
    // and caches the answer for all. A second, kept for good, makes it ask every subscriber.
    static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
    SECOND.get_or_init(|| {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::ERROR)
            .with_writer(io::sink)
            .finish()
            .into()
    });

    let (sink, writer) = {
        let sink = Sink::default();
        (sink.clone(), sink)
    };
    let subscriber = tracing_subscriber::fmt()
        .with_ansi(false)
        .without_time()
        .with_max_level(level);
    let guard =
        tracing::subscriber::set_default(subscriber.with_writer(move || writer.clone()).finish());
    (
        move || String::from_utf8(sink.0.lock().unwrap().clone()).unwrap(),
        guard,
    )
}
