//! The files that settings name, for [`FileContent`](super::FileContent).
//!
//! Only a type knows which settings are paths, so a file becomes known when a value is first read from it. From then
//! on it is *followed*: each reload, and each look of the watch, reads it again into a [`Snapshot`].
//!
//! A snapshot is summed up by the files that differ from their *baseline*, which is what they held when they became
//! known. So coming to know a file is no change. A file is followed for as long as a snapshot that was asked for it lives.

use std::{
    cell::Cell,
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use crate::text_file::{self, digest};

/// The bytes of a file, or why it cannot be read.
type Content = Result<Arc<[u8]>, String>;

tokio::task_local! {
    /// serde gives a type no way to reach its reader, least of all under `flatten` or `tag`.
    static READING: Reading;
}

/// The reading of one value.
struct Reading {
    snapshot: Arc<Snapshot>,
    /// Sums up the files that the value has asked for so far.
    digest: Cell<u64>,
}

/// The files that one registry follows, with the digests of their baselines.
#[derive(Clone, Default)]
pub(super) struct Followed(Arc<Mutex<BTreeMap<PathBuf, Weak<u64>>>>);

/// The files as one reading of the configuration has them. Each is read from the disk once.
pub(super) struct Snapshot {
    followed: Followed,
    files: Mutex<BTreeMap<PathBuf, File>>,
    /// Sums up the files that differed from their baselines when this was taken.
    pub(super) digest: u64,
}

struct File {
    content: Content,
    /// Keeps the file followed, once a value has asked for it.
    baseline: Option<Arc<u64>>,
}

impl Followed {
    pub(super) fn snapshot(&self) -> Snapshot {
        let baselines = {
            let mut followed = lock(&self.0);
            followed.retain(|_, baseline| baseline.strong_count() > 0);
            followed.clone()
        };
        let mut files = BTreeMap::new();
        let mut changed = Vec::new();
        for (path, baseline) in baselines {
            let file = File::read(&path);
            let now = digest(&file.content);
            if baseline.upgrade().is_some_and(|baseline| *baseline != now) {
                changed.push((path.clone(), now));
            }
            files.insert(path, file);
        }
        Snapshot {
            followed: self.clone(),
            files: Mutex::new(files),
            digest: digest(changed),
        }
    }

    pub(super) fn files(&self) -> Vec<PathBuf> {
        let followed = lock(&self.0);
        let live = followed
            .iter()
            .filter(|(_, baseline)| baseline.strong_count() > 0);
        live.map(|(path, _)| path.clone()).collect()
    }

    /// The baseline of `path`, which is `content` if the file is not followed yet.
    fn follow(&self, path: &Path, content: &Content) -> Arc<u64> {
        let mut followed = lock(&self.0);
        let known = followed.get(path).and_then(Weak::upgrade);
        let baseline = known.unwrap_or_else(|| Arc::new(digest(content)));
        followed.insert(path.into(), Arc::downgrade(&baseline));
        baseline
    }
}

impl Snapshot {
    /// Runs `read`, which gets its files from here, and sums up those that it asked for.
    pub(super) fn serve<T>(self: &Arc<Self>, read: impl FnOnce() -> T) -> (T, u64) {
        let reading = Reading {
            snapshot: self.clone(),
            digest: Cell::new(0),
        };
        READING.sync_scope(reading, || (read(), READING.with(|it| it.digest.get())))
    }

    fn content(&self, path: &Path) -> Content {
        let mut files = lock(&self.files);
        let file = files.entry(path.into()).or_insert_with(|| File::read(path));
        file.baseline
            .get_or_insert_with(|| self.followed.follow(path, &file.content));
        file.content.clone()
    }
}

impl File {
    fn read(path: &Path) -> Self {
        Self {
            content: text_file::bytes(path)
                .map(Arc::from)
                .map_err(|error| error.to_string()),
            baseline: None,
        }
    }
}

/// What the file at `path` holds, for the value that is being read.
pub(super) fn content(path: &Path) -> Content {
    let served = READING.try_with(|reading| {
        let content = reading.snapshot.content(path);
        reading.digest.set(digest((reading.digest.get(), &content)));
        content
    });
    served.unwrap_or_else(|_| File::read(path).content)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
