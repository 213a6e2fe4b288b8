//! A disk that keeps what was synced, and any of the rest: each sector, each length and each name may
//! be as it was at any time since its last sync. Only the two names of a renamed relation go together.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use pagepool_engine::sys::faults::observe_syncs;

const SECTOR: usize = 512;

/// What may be on disk at one moment. Each list of versions starts with the one that was synced.
#[derive(Clone, Default)]
pub struct Disk {
    names: Vec<Rc<BTreeMap<String, u64>>>,
    contents: BTreeMap<u64, Vec<Rc<Vec<u8>>>>,
}

fn note<T: PartialEq>(versions: &mut Vec<Rc<T>>, now: T) {
    if versions.last().is_none_or(|last| **last != now) {
        versions.push(Rc::new(now));
    }
}

impl Disk {
    /// The first of the names that have had a file of `name`, or of one of those, and so on.
    fn first_tied_to<'a>(&'a self, name: &'a String) -> &'a String {
        let all = || {
            self.names
                .iter()
                .flat_map(|names| names.iter())
                .filter(|it| !it.0.starts_with("pagepool."))
        };
        let mut tied = BTreeSet::from([name]);
        loop {
            let inodes = BTreeSet::from_iter(all().filter(|it| tied.contains(it.0)).map(|it| it.1));
            let count = tied.len();
            tied.extend(all().filter(|it| inodes.contains(it.1)).map(|it| it.0));
            if tied.len() == count {
                return tied.first().unwrap();
            }
        }
    }

    /// Fills the empty directory `dir` with one thing that a power cut could leave.
    pub fn cut(&self, random: &mut fastrand::Rng, dir: &Path) {
        let names = self.names.iter().flat_map(|names| names.keys());
        let mut chosen = BTreeMap::new();
        for name in BTreeSet::from_iter(names) {
            let version = *chosen
                .entry(self.first_tied_to(name))
                .or_insert_with(|| random.usize(..self.names.len()));
            let Some(inode) = self.names[version].get(name) else { continue };
            let versions = &self.contents[inode];
            let mut bytes = vec![0; random.choice(versions).unwrap().len()];
            for (start, sector) in (0..).step_by(SECTOR).zip(bytes.chunks_mut(SECTOR)) {
                let version = random.choice(versions).unwrap().get(start..).unwrap_or_default();
                sector.iter_mut().zip(version).for_each(|(byte, kept)| *byte = *kept);
            }
            fs::write(dir.join(name), bytes).unwrap();
        }
    }
}

struct Recorder {
    dir: PathBuf,
    /// They stay open, so that deleted ones are watched too, and no inode number comes again.
    files: BTreeMap<u64, File>,
    disk: Disk,
}

impl Recorder {
    fn look(&mut self) {
        let mut names = BTreeMap::new();
        for entry in fs::read_dir(&self.dir).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            let is_daemons = ["pagepool.log", "pagepool.lock"].contains(&&*name);
            if !is_daemons && entry.file_type().unwrap().is_file() {
                let file = File::open(entry.path()).unwrap();
                let inode = file.metadata().unwrap().ino();
                names.insert(name, inode);
                self.files.entry(inode).or_insert(file);
            }
        }
        note(&mut self.disk.names, names);
        let Disk { names, contents } = &mut self.disk;
        let is_named = |inode: &u64| names.iter().any(|names| names.values().any(|it| it == inode));
        self.files.retain(|inode, _| is_named(inode));
        contents.retain(|inode, _| is_named(inode));
        for (&inode, file) in &self.files {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            note(contents.entry(inode).or_insert_with(|| vec![Rc::default()]), bytes);
        }
    }

    /// For all files and the directory, or for one of them.
    fn settle(&mut self, synced: Option<&File>) {
        let synced = synced.map(|file| file.metadata().unwrap());
        if synced.as_ref().is_none_or(|it| it.ino() == self.dir.metadata().unwrap().ino()) {
            self.disk.names.drain(..self.disk.names.len() - 1);
        }
        for (inode, versions) in &mut self.disk.contents {
            if synced.as_ref().is_none_or(|file| file.ino() == *inode) {
                versions.drain(..versions.len() - 1);
            }
        }
    }
}

/// Runs `work`, and gives the disk under `dir` before each sync, and whenever `work` asks for a look,
/// which it does with the file before a sync by another process.
/// Each comes with what `label` said at that moment.
pub fn record<T: 'static>(
    dir: &Path,
    label: impl Fn() -> T + 'static,
    work: impl FnOnce(&dyn Fn(Option<&File>)),
) -> Vec<(Disk, T)> {
    let mut recorder =
        Recorder { dir: dir.to_owned(), files: BTreeMap::new(), disk: Disk::default() };
    recorder.look();
    recorder.settle(None);
    let shared = Rc::new(RefCell::new((recorder, Vec::new())));
    let theirs = shared.clone();
    let look = Rc::new(move |synced: Option<&File>| {
        let (recorder, moments) = &mut *theirs.borrow_mut();
        recorder.look();
        moments.push((recorder.disk.clone(), label()));
        synced.inspect(|file| recorder.settle(Some(file)));
    });
    let observer = look.clone();
    observe_syncs(Some(Box::new(move |file| observer(Some(file)))));
    work(&*look);
    observe_syncs(None);
    std::mem::take(&mut shared.borrow_mut().1)
}
