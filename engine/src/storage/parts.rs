//! The parts of the storage layer, put together.

use super::directory::Directory;
use super::files::Files;
use super::io::FileIo;
use super::log::Log;
use super::logged::LoggedFiles;
use super::redo::{Redo, Sums};
use super::relation_lock::RelationLocks;
use super::sync::Syncs;
use super::timestamps::Timestamps;
use super::write_back::WriteBack;
use crate::slots::OwnedSlot;
use std::rc::Rc;

/// One backend's way to files. Each part uses only those that are listed before it.
pub struct Storage {
    /// The names in the data directory.
    pub directory: Rc<Directory>,
    /// Open descriptors.
    pub files: Rc<Files>,
    pub(crate) timestamps: Rc<Timestamps>,
    pub(crate) io: Rc<FileIo>,
    pub(crate) syncs: Rc<Syncs>,
    /// The redo log.
    pub redo: Rc<Redo>,
    pub(crate) logged: Rc<LoggedFiles>,
    /// The locks that guard relations' lengths.
    pub locks: Rc<RelationLocks>,
    /// The user's write-ahead log.
    pub log: Rc<Log>,
    pub(crate) write_back: Rc<WriteBack>,
}

impl Storage {
    pub(crate) fn new(slot: &OwnedSlot) -> Self {
        let directory = Rc::new(Directory::new(slot));
        let files = Rc::new(Files::new(slot, &directory));
        let timestamps = Rc::new(Timestamps { slot: slot.clone(), files: files.clone() });
        let io = Rc::new(FileIo {
            slot: slot.clone(),
            files: files.clone(),
            timestamps: timestamps.clone(),
        });
        let sums = Rc::new(Sums::new(slot, &directory));
        let syncs = Rc::new(Syncs { slot: slot.clone(), files: files.clone(), sums: sums.clone() });
        let redo = Rc::new(Redo::new(slot, &files, &syncs));
        let logged = Rc::new(LoggedFiles {
            slot: slot.clone(),
            files: files.clone(),
            io: io.clone(),
            directory: directory.clone(),
            sums: sums.clone(),
            redo: redo.clone(),
        });
        let locks = Rc::new(RelationLocks {
            slot: slot.clone(),
            files: files.clone(),
            io: io.clone(),
            directory: directory.clone(),
            logged: logged.clone(),
        });
        let log = Rc::new(Log::new(slot));
        let write_back = Rc::new(WriteBack {
            slot: slot.clone(),
            io: io.clone(),
            log: log.clone(),
            sums,
            redo: redo.clone(),
        });
        Self { directory, files, timestamps, io, syncs, redo, logged, locks, log, write_back }
    }
}
