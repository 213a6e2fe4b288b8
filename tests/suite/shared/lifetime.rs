//! A handle outlives daemons and forks.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use pagepool::{Access, Error, SharedLoader};

use super::{connect, count, number, pages};
use crate::harness::*;

fn sevens() -> SharedLoader {
    SharedLoader::new(8192, |_, bytes| {
        bytes.fill(7);
        Ok(())
    })
}

#[test]
fn relations_and_loaders_go_on_after_a_restart_and_the_old_segment_goes() {
    let sandbox = Sandbox::running("-B 8");
    sandbox.write("outside", "by path");
    let mut child = sandbox.child(|parent| {
        let segments = || {
            let maps = fs::read_to_string("/proc/self/maps").unwrap();
            let names = maps.lines().filter_map(|line| line.split_once("/dev/shm/"));
            std::collections::BTreeSet::from_iter(names.map(|(_, name)| name.to_owned())).len()
        };
        let backend = pagepool::connect_shared(parent.data_dir()).unwrap();
        let (pages, made) = (pages(&backend, 2), backend.open_loader("made", sevens()).unwrap());
        let outside = backend.open_path("outside", Access::ReadOnly).unwrap();
        pages.write_at(0, b"old").unwrap();
        let view = pages.read(0).unwrap();
        parent.pause("viewing");
        pages.write_at(0, b"new").unwrap();
        assert_eq!((&view[..3], &pages.read(0).unwrap()[..3]), (&b"old"[..], &b"new"[..]));
        assert_eq!((made.read(0).unwrap()[0], outside.read(0).unwrap()[0]), (7, b'b'));
        assert_eq!(segments(), 2);
        drop(view);
        assert_eq!(segments(), 1);
    });
    child.reach("viewing");
    sandbox.ctl("restart").succeeds();
    child.finish();
}

#[test]
fn calls_wait_for_a_restart_and_no_commit_is_lost_or_doubled() {
    let sandbox = Sandbox::running("-B 8");
    let backend = connect(&sandbox);
    let (pages, is_over) = (pages(&backend, 1), AtomicBool::new(false));
    let committed: u64 = thread::scope(|threads| {
        let work = || {
            let mut committed = 0;
            while !is_over.load(SeqCst) {
                assert!(number(&pages.read(0).unwrap()) >= committed);
                match count(&backend, &pages, 0) {
                    Ok(()) => committed += 1,
                    // The batch was open when the stop began.
                    Err(error) => assert!(matches!(error, Error::Stopping | Error::Stopped)),
                }
            }
            committed
        };
        let workers = [(); 3].map(|()| threads.spawn(work));
        for _ in 0..3 {
            let before = number(&pages.read(0).unwrap());
            sandbox.ctl("restart").succeeds();
            wait_until("they go on", || number(&pages.read(0).unwrap()) > before + 100);
        }
        is_over.store(true, SeqCst);
        workers.map(|worker| worker.join().unwrap()).iter().sum()
    });
    assert_eq!(number(&pages.read(0).unwrap()), committed);
}

#[test]
fn an_open_batch_fails_and_calls_fail_only_while_no_daemon_runs() {
    let sandbox = Sandbox::running("-B 8");
    let backend = connect(&sandbox);
    let pages = pages(&backend, 1);
    let mut batch = backend.batch().unwrap();
    sandbox.ctl("stop").succeeds();
    assert_fails!(pages.read(0), Error::NotRunning { .. });
    sandbox.start("-B 8");
    assert_fails!(batch.write(&pages, 0), Error::Stopped);
    drop(batch);
    count(&backend, &pages, 0).unwrap();
    backend.close();
    assert_fails!(pages.read(0), Error::Closed);
}

#[test]
fn a_handle_never_comes_to_mean_other_pages() {
    let sandbox = Sandbox::running("-B 8");
    let backend = connect(&sandbox);
    let (replaced, kept) = (pages(&backend, 1), backend.create("kept").unwrap());
    sandbox.ctl("stop").succeeds();
    fs::rename(sandbox.write("other", "x"), sandbox.path("data/pages")).unwrap();
    sandbox.start("-B 8");
    assert_fails!(replaced.len(), Error::Dropped);
    sandbox.ctl("restart -c page_size=4kB").succeeds();
    assert_mentions(&kept.len().unwrap_err().to_string(), &["page_size"]);
    assert_eq!(backend.open("kept").unwrap().page_size(), 4096);
}

#[test]
fn a_forked_child_keeps_the_bytes_of_its_views_and_attaches_afresh() {
    let sandbox = Sandbox::running("-B 8");
    let mut child = sandbox.child(|parent| {
        let backend = pagepool::connect_shared(parent.data_dir()).unwrap();
        let (pages, own) = (pages(&backend, 2), parent.connect().open("pages").unwrap());
        pages.write_at(0, &[5; 2 * 8192]).unwrap();
        let mut held = Some((pages.read(0).unwrap(), own.read(1).unwrap()));
        in_fork(|| {
            let (view, guard) = held.take().unwrap();
            assert_eq!((&view[..], &guard[..]), (&[5; 8192][..], &[5; 8192][..]));
            pages.write_at(2 * 8192, b"child").unwrap();
        });
        let writer = parent.connect().open("pages").unwrap();
        assert!((0..2).all(|block| writer.try_exclusive(block).unwrap().is_none()));
        assert_eq!(&pages.read(2).unwrap()[..5], b"child");
    });
    child.finish();
    sandbox.assert_sound();
}
