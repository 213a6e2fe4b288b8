//! A model of the least that a disk keeps through a power cut: each file as it was when its last
//! successful sync began, under the names that the directory had when it was last synced.

use super::Operation;
use super::plan::Plan;
use crate::sys::identity::identity;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

const NAMES: &str = "names";

type Observer = Box<dyn FnMut(Operation, &File)>;

type SyncObserver = Box<dyn FnMut(&File)>;

thread_local! {
    static OBSERVER: Cell<Option<Observer>> = const { Cell::new(None) };
}

/// Sets what is called before each file operation by this thread. Gives the one before.
pub fn observe_operations(observer: Option<Observer>) -> Option<Observer> {
    OBSERVER.replace(observer)
}

/// The same for syncs alone, for a finer model.
pub fn observe_syncs(observer: Option<SyncObserver>) -> Option<Observer> {
    observe_operations(observer.map(|mut observer| -> Observer {
        Box::new(move |operation, file| {
            if operation == Operation::Sync {
                observer(file)
            }
        })
    }))
}

pub(super) fn tell_observer(operation: Operation, file: &File) {
    if let Ok(Some(mut observer)) = OBSERVER.try_with(Cell::take) {
        observer(operation, file);
        OBSERVER.set(Some(observer));
    }
}

fn key(file: &File) -> io::Result<String> {
    identity(file).map(|identity| format!("{}-{}", identity.inode, identity.incarnation))
}

/// A line for each relation in the directory at `path`: its file's key, and its name.
fn list(path: &str) -> io::Result<Vec<u8>> {
    let mut lines = String::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_file() && !name.starts_with("pagepool.") {
            lines += &format!("{} {name}\n", key(&File::open(entry.path())?)?);
        }
    }
    Ok(lines.into())
}

pub(super) fn record_sync<T>(
    plan: &Plan,
    file: &File,
    sync: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    let Some(disk) = plan.disk() else { return sync() };
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let (name, bytes) = if file.metadata()?.is_dir() {
        (NAMES.to_owned(), list(&path)?)
    } else {
        (key(file)?, fs::read(path)?)
    };
    let result = sync()?;
    fs::write(disk.join(name), bytes).map(|()| result)
}

/// The relations that a power cut would leave now, by name.
pub fn surviving_files(plan: &Plan) -> BTreeMap<String, Vec<u8>> {
    let read = |name: &str| {
        plan.disk().and_then(|disk| fs::read(disk.join(name)).ok()).unwrap_or_default()
    };
    let names = String::from_utf8_lossy(&read(NAMES)).into_owned();
    names
        .lines()
        .filter_map(|line| line.split_once(' '))
        .map(|(key, name)| (name.to_owned(), read(key)))
        .collect()
}
