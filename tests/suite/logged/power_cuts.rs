//! Power cuts, on a model of a disk and on ext4. `CUTS` in the environment says how many.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use super::history::{FLAGS, History};
use super::model_disk::record;
use crate::harness::*;

const STEPS: usize = 200;
const CUTS_PER_HISTORY: u64 = 1000;

fn cuts(default: u64) -> u64 {
    std::env::var("CUTS").map_or(default, |count| count.parse().unwrap())
}

#[test]
fn a_cut_of_the_model_disk_leaves_a_prefix_with_every_durable_commit() {
    // What is synced there costs nothing.
    let scratch = || tempfile::tempdir_in("/dev/shm").unwrap();
    let (mut backups, mut kills) = (0, 0);
    for seed in 0..cuts(3000).div_ceil(CUTS_PER_HISTORY) {
        let (sandbox, history) = (Sandbox::running(FLAGS), Rc::new(History::default()));
        let (backend, theirs) = (sandbox.connect(), history.clone());
        let play =
            |look: &dyn Fn(Option<&File>)| history.play(&sandbox, &backend, (seed, STEPS), look);
        let moments = record(&sandbox.data_dir(), move || theirs.now.get(), play);
        assert!(backend.stats().log.written_bytes > 32 << 10, "the log's files were not recycled");

        (backups, kills) = (backups + history.counts.get().0, kills + history.counts.get().1);
        let mut random = fastrand::Rng::with_seed(seed);
        for cut in 0..CUTS_PER_HISTORY {
            let (mut disk, moment) = random.choice(&moments).unwrap().clone();
            // The recovery itself is cut off one time in eight, and so on.
            loop {
                let dir = scratch();
                disk.cut(&mut random, dir.path());
                let check =
                    || assert_eq!(history.check(dir.path(), moment), Ok(()), "{seed}, {cut}");
                if random.u8(..8) != 0 {
                    break check();
                }
                let during = record(dir.path(), || (), |look| (check(), look(None)).0);
                disk = random.choice(during).unwrap().0;
            }
        }
    }
    assert!(backups > 0 && kills > 0);
    println!("{backups} backups, {kills} kills");
}

fn run(program: &str, arguments: &[&dyn AsRef<std::ffi::OsStr>]) {
    assert!(Command::new(program).args(arguments).status().unwrap().success(), "{program}");
}

/// A write with its offset, or `None` for a flush.
type Request<'r> = Option<(u64, &'r [u8])>;

/// Each with where it ends in the disk's record.
fn requests(mut record: &[u8]) -> Vec<(u64, Request<'_>)> {
    let (mut all, total) = (Vec::new(), record.len());
    while let Some(header) = record.split_off(..16) {
        let [offset, size] =
            [0, 8].map(|at| u64::from_ne_bytes(header[at..][..8].try_into().unwrap()));
        let bytes = record.split_off(..size as usize).unwrap();
        all.push(((total - record.len()) as u64, (size > 0).then_some((offset, bytes))));
    }
    all
}

/// A mounted image, until it is dropped.
struct Mounted<'a>(&'a Path);

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        run("umount", &[&self.0]);
    }
}

#[test]
#[ignore = "it needs tests/slow-disk/run with RECORD=1"]
fn a_cut_of_ext4_leaves_a_prefix_with_every_durable_commit() {
    let disk = PathBuf::from(std::env::var_os("SLOW_DISK").unwrap());
    let [record, flushed, image, mount] =
        ["record", "first-image", "cut-image", "cut"].map(|it| disk.join(it));
    let (sandbox, history) = (Sandbox::running(FLAGS), History::default());
    run("sync", &[&"-f", &sandbox.root()]);
    let recorded = || fs::metadata(&record).unwrap().len();
    // A request after the end of one step, up to the end of the next, finds the history here.
    let mut steps = vec![(recorded(), history.now.get())];
    let backend = sandbox.connect();
    let looks = std::cell::RefCell::new(&mut steps);
    history.play(&sandbox, &backend, (1, 3 * STEPS), &|_| {
        looks.borrow_mut().push((recorded(), history.now.get()));
        // The kernel may write pages out at any time, but in so short a run it would not.
        pagepool_admin::start_disk_writes(&backend);
    });
    sandbox.ctl("stop").succeeds();

    let (bytes, mut random) = (fs::read(&record).unwrap(), fastrand::Rng::with_seed(1));
    let requests = requests(&bytes[..steps.last().unwrap().0 as usize]);
    let first = requests.partition_point(|request| request.0 <= steps[0].0);
    let mut places = Vec::from_iter((0..cuts(20)).map(|_| random.usize(first..requests.len())));
    places.sort_unstable();
    fs::create_dir(&mount).unwrap();
    let (open, mut applied) = (|path| File::options().write(true).open(path).unwrap(), 0);
    for place in places {
        let writes = |range: std::ops::Range<usize>| requests[range].iter().filter_map(|it| it.1);
        let flush = requests[..place].iter().rposition(|request| request.1.is_none()).unwrap_or(0);
        writes(applied..flush)
            .for_each(|(at, bytes)| open(&flushed).write_all_at(bytes, at).unwrap());
        applied = flush;
        run("cp", &[&flushed, &image]);
        for (offset, bytes) in writes(flush..place) {
            // ext4 counts on whole blocks for its own records, so a block is what is kept or lost.
            for (at, block) in (offset..).step_by(4096).zip(bytes.chunks(4096)) {
                random.bool().then(|| open(&image).write_all_at(block, at).unwrap());
            }
        }
        run("mount", &[&"-o", &"loop", &image, &mount]);
        let mounted = Mounted(&mount);
        let dir = mounted.0.join(sandbox.data_dir().strip_prefix(disk.join("ext4")).unwrap());
        let step = steps.partition_point(|step| step.0 < requests[place].0);
        let moment = steps[step].1.with_durable_of(steps[step - 1].1);
        assert_eq!(history.check(&dir, moment), Ok(()), "request {place}");
    }
}
