//! A disk that fills up at each step of commits, checkpoints, repairs and a recovery.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

use pagepool::{Backend, Error, Logging, Relation};
use pagepool_admin::cluster;
use pagepool_engine::cluster::DataDir;
use pagepool_engine::storage::{recover, verify};
use pagepool_engine::sys::faults::{Point, observe_operations};

use crate::harness::*;

const PAGE: usize = 4096;
/// Its checksum is in another block of the disk than those of the first pages.
const FAR: usize = 1100;
const DATA: &str = "small/data";
const START: &str = "start -D small/data -B 8 -c page_size=4kB -c max_backends=2 -c max_relations=4 \
    -c shared_memory_type=memfd -c log_file_size=16kB -c log_flush_interval=1d -c trickle_write_batch_size=0";

fn fill() {
    let mut filler = File::options().create(true).append(true).open("small/filler").unwrap();
    while filler.write(&[1; PAGE]).is_ok() {}
}

/// A relation, and what has been acknowledged of it.
struct Subject {
    backend: Backend,
    relation: Relation,
    name: &'static str,
    bytes: Vec<u8>,
}

/// Whether a call was accepted. If not, that was for want of space.
#[track_caller]
fn is_accepted<T>(outcome: pagepool::Result<T>) -> bool {
    let is_full = |error: &Error| matches!(error, Error::Io { source, .. } if source.raw_os_error() == Some(libc::ENOSPC));
    outcome.inspect_err(|error| assert!(is_full(error), "{error}")).is_ok()
}

impl Subject {
    fn commit(&mut self, value: u8, blocks: &[usize]) {
        let blocks = Vec::from_iter(
            blocks.iter().map(|block| block * PAGE).filter(|&it| it < self.bytes.len()),
        );
        let mut batch = self.backend.batch().unwrap();
        let written = blocks.iter().try_for_each(|&start| {
            batch.write(&self.relation, (start / PAGE) as u32).map(|page| page.fill(value))
        });
        if is_accepted(written.and_then(|()| batch.commit_durable())) {
            blocks.iter().for_each(|&start| {
                self.bytes.iter_mut().skip(start).take(PAGE).for_each(|byte| *byte = value)
            });
        }
    }

    fn set_len(&mut self, length: usize) {
        if is_accepted(self.relation.set_len(length as u64)) {
            self.bytes.resize(length, 0);
        }
    }

    /// Whatever came before, these need no more space.
    fn repair_and_checkpoint(&self) {
        let id = self.relation.as_ref().id();
        with_segment(cluster(&self.backend), |it| it.relations[id.index()].syncs().fail(libc::EIO));
        self.relation.clear_sync_error().unwrap();
        self.backend.checkpoint().unwrap();
    }

    /// Another process decides on a truncate and dies, which leaves the rest to this one.
    fn complete_a_truncate(&mut self, length: usize) {
        let name = self.name;
        in_fork(|| {
            observe_operations(None);
            pagepool_shmem::crash::set_hook(|point| {
                if point == Point::IntentPublished {
                    exit_now(0)
                }
            });
            is_accepted(
                pagepool::connect(DATA).unwrap().open(name).unwrap().set_len(length as u64),
            );
        });
        let found = self.relation.len().unwrap() as usize;
        assert!(found == length || found == self.bytes.len());
        self.bytes.resize(found, 0);
    }

    fn work(&mut self) {
        if is_accepted(self.relation.write_at(0, &[1; 3 * PAGE])) {
            self.bytes = vec![1; 3 * PAGE];
        }
        self.set_len((FAR + 1) * PAGE);
        self.commit(2, &[1, FAR]);
        self.repair_and_checkpoint();
        (3..8).for_each(|value| self.commit(value, &[2, usize::from(value)]));
        self.complete_a_truncate(2 * PAGE + 9);
        if is_accepted(self.backend.rename(self.name, "renamed")) {
            self.name = "renamed";
        }
        self.backend.checkpoint().unwrap();
        // A replay must not write these again, since the truncate has given their space away.
        self.set_len((FAR + 1) * PAGE);
        self.commit(8, &[0, 5, FAR]);
        self.set_len(4 * PAGE);
        self.commit(9, &[2, 3]);
        self.relation.sync().unwrap();
        self.commit(10, &[1]);
    }
}

/// `false` if there are fewer steps than `step`.
fn play(step: usize) -> bool {
    ctl_from_child(START);
    let backend = pagepool::connect(DATA).unwrap();
    let relation = backend.create_logged("pages", Logging::Checksummed).unwrap();
    let steps = Rc::new(Cell::new(0));
    let counted = steps.clone();
    observe_operations(Some(Box::new(move |_, _| {
        if counted.replace(counted.get() + 1) == step {
            fill()
        }
    })));
    let mut subject = Subject { backend, relation, name: "pages", bytes: Vec::new() };
    subject.work();
    let Subject { name, bytes, backend, relation } = subject;
    assert_same_bytes(&contents(&relation), &bytes, &format!("the pool at step {step}"));
    drop((backend, relation));

    ctl_from_child("stop -D small/data -m immediate");
    let dir = DataDir::open(DATA).unwrap();
    recover(&dir, &mut |_, _| ()).unwrap_or_else(|error| panic!("step {step}: {error}"));
    observe_operations(None);
    assert!(
        verify(&dir)
            .unwrap()
            .unwrap()
            .iter()
            .all(|file| file.damaged.is_empty() && file.problem.is_none())
    );
    fill();
    ctl_from_child(START);
    let backend = pagepool::connect(DATA).unwrap();
    let relation = backend.open(name).unwrap();
    assert_same_bytes(&contents(&relation), &bytes, &format!("the file at step {step}"));

    fs::remove_file("small/filler").unwrap();
    relation.write_at(0, &[11; 5 * PAGE]).and_then(|()| relation.sync()).unwrap();
    fill();
    relation.remove().unwrap();
    drop(backend);
    ctl_from_child("stop -D small/data");
    fs::remove_file("small/filler").and_then(|()| fs::remove_dir_all(DATA)).unwrap();
    steps.get() > step
}

#[test]
fn whenever_the_disk_fills_nothing_acknowledged_is_lost_and_recovery_needs_no_space() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_tmpfs("small", "512k"));
        assert!((0..).take_while(|&step| play(step)).count() > 100);
    });
}

#[test]
fn a_write_that_fails_takes_its_growth_back() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_tmpfs("small", "512k"));
        ctl_from_child(START);
        let backend = pagepool::connect(DATA).unwrap();
        let logged = backend.create_logged("logged", Logging::Logged).unwrap();
        logged.write_at(0, b"old").unwrap();
        // The pages fit, and their records do not.
        assert!(!is_accepted(logged.write_at(3, &[1; 80 * PAGE])));
        assert_eq!(contents(&logged), b"old");

        backend.checkpoint().unwrap();
        logged.remove().unwrap();
        let sparse = backend.create("sparse").unwrap();
        sparse.set_len(2 * PAGE as u64).unwrap();
        fill();
        let filler = File::options().write(true).open("small/filler").unwrap();
        filler.set_len(filler.metadata().unwrap().len() - PAGE as u64).unwrap();
        assert!(!is_accepted(sparse.write_at(PAGE as u64, &[1; 2 * PAGE])));
        assert_eq!(contents(&sparse), [0; 2 * PAGE]);

        fill();
        assert!(!is_accepted(backend.create_logged("new", Logging::Checksummed)));
        assert!(!fs::exists("small/data/new").unwrap());
        ctl_from_child("stop -D small/data");
    });
}

#[test]
fn a_replay_under_a_segment_that_is_adopted_gives_no_reserved_space_away() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_tmpfs("small", "1m"));
        let start =
            START.replace("memfd", "named").replace("-B 8", "-B 32").replace("16kB", "64kB");
        ctl_from_child(&start);
        let backend = pagepool::connect(DATA).unwrap();
        let pages = backend.create_logged("pages", Logging::Logged).unwrap();
        [4, 0, 16].iter().for_each(|&count| pages.set_len(count * PAGE as u64).unwrap());
        pages
            .write_at(0, &[1; 16 * PAGE])
            .and_then(|()| backend.batch()?.commit_durable())
            .unwrap();
        let before = fs::metadata("small/data/pages").unwrap().blocks();
        drop((pages, backend));
        ctl_from_child("stop -D small/data -m immediate");
        ctl_from_child(&start);
        assert_eq!(fs::metadata("small/data/pages").unwrap().blocks(), before);
        ctl_from_child("stop -D small/data");
    });
}

#[test]
fn the_ways_out_of_a_refusal_need_no_space() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_tmpfs("small", "512k"));
        for way_out in ["clear-error pages", "discard-log"] {
            ctl_from_child(START);
            let backend = pagepool::connect(DATA).unwrap();
            for name in ["pages", "other"] {
                backend.create_logged(name, Logging::Logged).unwrap().write_at(0, b"kept").unwrap();
            }
            backend.batch().unwrap().commit_durable().unwrap();
            drop(backend);
            ctl_from_child("stop -D small/data -m immediate");
            fs::write("small/data/pages", [7; PAGE]).unwrap();
            fill();
            assert!(recover(&DataDir::open(DATA).unwrap(), &mut |_, _| ()).is_err());
            ctl_from_child(&format!("{way_out} -D small/data"));
            ctl_from_child(START);
            ctl_from_child("stop -D small/data");
            assert_eq!(fs::read("small/data/other").unwrap(), b"kept");
            fs::remove_file("small/filler").and_then(|()| fs::remove_dir_all(DATA)).unwrap();
        }
    });
}

#[test]
#[ignore = "it needs root, a loop device and mkfs.xfs"]
fn on_xfs_a_change_to_a_file_that_a_copy_shares_is_given_its_own_blocks() {
    Sandbox::new().run_with_mounts(|parent| {
        let run = |line: &str| assert!(std::process::Command::new("sh").args(["-ec", line]).status().unwrap().success(), "{line}");
        parent.needs(mount_tmpfs("private", "4k"));
        run("truncate -s 300M image; mkfs.xfs -q -m reflink=1 image; mkdir small; mount -o loop image small");
        ctl_from_child(&format!("{} -c log_file_size=4MB", START.replace("-B 8", "-B 512")));
        let backend = pagepool::connect(DATA).unwrap();
        for logging in [Logging::Unlogged, Logging::Checksummed] {
            let pages = backend.create_logged("pages", logging).unwrap();
            pages.write_at(0, &[1; 400 * PAGE]).and_then(|()| backend.checkpoint()).unwrap();
            run("cp --reflink=always small/data/pages small/copy; cp --reflink=always small/data/.sums.pages small/sums || true");
            run("fallocate -l $(($(df --output=avail small | tail -1) - 3000))k small/filler");
            let is_changed = |block: &usize| is_accepted(pages.write_at((block * PAGE) as u64, &[2; PAGE]));
            let before = (0..20).filter(is_changed).count();
            fill();
            let accepted = before + (20..400).filter(is_changed).count();
            assert!(before == 20 && accepted < 400, "{before}, {accepted}");
            backend.checkpoint().unwrap();
            assert_eq!(fs::read("small/data/pages").unwrap().iter().filter(|&&byte| byte == 2).count(), accepted * PAGE);
            pages.remove().unwrap();
            run("rm -f small/filler small/copy small/sums");
        }
        drop(backend);
        ctl_from_child("stop -D small/data");
    });
}
