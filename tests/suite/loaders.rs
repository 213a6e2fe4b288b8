//! Relations whose pages a callback makes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use pagepool::{Backend, Error, Loader, Relation};
use pagepool_admin::{BackendInfo, Census, Statistics};

use crate::harness::*;

const PAGE: u64 = 8192;

/// 40 pages less 100 bytes in runs of 4, each byte `first` plus its block. Gives the runs loaded too.
fn numbered(backend: &Backend, first: u8) -> (Relation, Rc<RefCell<Vec<u32>>>) {
    let runs = Rc::new(RefCell::new(Vec::new()));
    let log = runs.clone();
    let loader = Loader::new(40 * PAGE - 100, move |run, bytes| {
        log.borrow_mut().push(run);
        for (block, page) in (run as u8 * 4..).zip(bytes.chunks_mut(PAGE as usize)) {
            page.fill(first + block);
        }
        Ok(())
    });
    (backend.open_loader("made", loader.run_pages(4)).unwrap(), runs)
}

/// A process that is inside its loader for run 1. Resumed, it makes `value`, or fails for zero.
fn stuck_loader(sandbox: &Sandbox, value: u8) -> Child {
    let mut child = sandbox.child(|parent| {
        let (backend, value) = (parent.connect(), parent.receive::<u8>());
        let (calls, parent) = (Cell::new(0), RefCell::new(parent.try_clone()));
        let loader = Loader::new(40 * PAGE - 100, move |_, bytes| {
            if calls.replace(calls.get() + 1) == 0 {
                parent.borrow_mut().pause("loading");
            }
            bytes.fill(value + calls.get() - 1);
            if value == 0 { Err("no luck".into()) } else { Ok(()) }
        });
        let made = backend.open_loader("made", loader.run_pages(4)).unwrap();
        assert_eq!(made.read(5).is_ok(), value != 0);
    });
    child.send(value);
    child.reach("loading");
    child
}

/// A process that waits for block 6, would make it 106, and sends what it gets.
fn waiter(sandbox: &Sandbox) -> Child {
    let child = sandbox.child(|parent| {
        let backend = parent.connect();
        let made = numbered(&backend, 100).0;
        parent.send(made.read(6).unwrap()[0]);
    });
    let is_waiting = |it: &BackendInfo| it.awaited_page == Some(("made".into(), 4));
    wait_until("it waits", || sandbox.cluster().backends().iter().any(is_waiting));
    child
}

#[test]
fn a_run_is_made_once_for_all_backends() {
    let sandbox = Sandbox::running("-B 64");
    let ((first, first_runs), (second, second_runs)) =
        (numbered(&sandbox.connect(), 0), numbered(&sandbox.connect(), 0));
    assert_eq!(first.read(6).unwrap()[0], 6);
    assert_eq!(second.read(4).unwrap()[8191], 4);
    assert_eq!(second.prefetch(2..10).unwrap(), 4);
    let expected = Vec::from_iter((0..40 * PAGE - 100).map(|byte| (byte / PAGE) as u8));
    assert_same_bytes(&contents(&first), &expected, "the relation");
    assert_eq!(second.read(39).unwrap()[8091..8093], [39, 0]);
    assert_eq!(*first_runs.borrow(), [1, 3, 4, 5, 6, 7, 8, 9]);
    assert_eq!(*second_runs.borrow(), [0, 2]);
    assert_fails!(first.read(40), Error::BlockOutOfRange { .. });
    assert_fails!(first.write_at(0, b"x"), Error::ReadOnly { .. });
    sandbox.ctl("checkpoint").succeeds();
    sandbox.assert_sound();
    sandbox.ctl("stop").succeeds();
    assert!(!sandbox.path("data/made").exists());
}

#[test]
fn pages_obey_every_policy_even_if_a_run_outgrows_the_pool() {
    for frames in [3, 16] {
        let sandbox = Sandbox::running(&format!("-B {frames}"));
        let (backend, mut random) = (sandbox.connect(), fastrand::Rng::with_seed(1));
        let made = numbered(&backend, 0).0;
        for policy in evicting_policies() {
            pagepool_admin::set_policy(&backend, policy).unwrap();
            for block in std::iter::repeat_with(|| random.u32(0..40)).take(100) {
                let page = made.read(block).unwrap();
                made.invalidate(block / 2..=block).unwrap();
                assert_eq!(made.read(39 - block).unwrap()[7], 39 - block as u8);
                assert_eq!(page[7], block as u8, "{policy}");
            }
            assert!(
                made.scan(..)
                    .unwrap()
                    .map(Result::unwrap)
                    .all(|(block, page)| page[0] == block as u8)
            );
            assert_eq!(pagepool_admin::check(&backend).unwrap(), [""; 0], "{policy}");
        }
        assert!(sandbox.pool().evictions > 0);
    }
}

#[test]
fn a_run_does_not_evict_itself() {
    let sandbox = Sandbox::running("-B 64");
    let calls = Rc::new(Cell::new(0));
    let counter = calls.clone();
    let loader = Loader::new(1600 * PAGE, move |_, _| {
        counter.set(counter.get() + 1);
        Ok(())
    });
    let made = sandbox.connect().open_loader("made", loader.run_pages(16)).unwrap();
    (0..1600).for_each(|block| drop(made.read(block).unwrap()));
    assert_eq!(calls.get(), 100);
}

#[test]
fn a_slow_loader_is_waited_for_and_holds_up_nothing_else() {
    let sandbox = Sandbox::running("-B 16");
    let (mut loader, mut waiter) = (stuck_loader(&sandbox, 7), waiter(&sandbox));
    let made = numbered(&sandbox.connect(), 0).0;
    assert!(made.try_read(4).unwrap().is_none());
    assert_eq!(made.read(8).unwrap()[0], 8);
    sandbox.ctl("checkpoint").succeeds();
    loader.resume();
    assert_eq!(waiter.receive::<u8>(), 7);
    loader.finish();
}

#[test]
fn after_its_lock_timeout_a_waiter_calls_its_own_loader() {
    let sandbox = Sandbox::running("-B 16");
    let (mut hung, mut patient) = (stuck_loader(&sandbox, 7), waiter(&sandbox));
    let backend = sandbox.connect();
    backend.set_lock_timeout(Some(Duration::from_millis(20)));
    let (made, runs) = numbered(&backend, 50);
    assert_eq!(made.read(4).unwrap()[0], 54);
    assert_eq!((patient.receive::<u8>(), &*runs.borrow()), (56, &vec![1]));
    hung.finish();
    assert_eq!(made.read(5).unwrap()[0], 55);
    sandbox.assert_sound();
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_fails_or_dies() {
    for dies in [false, true] {
        let sandbox = Sandbox::running("-B 16");
        let (mut loader, mut waiter) = (stuck_loader(&sandbox, 0), waiter(&sandbox));
        signal(sandbox.status().pid, Signal::SIGSTOP);
        if dies {
            loader.kill()
        } else {
            loader.resume()
        }
        assert_eq!(waiter.receive::<u8>(), 106);
    }
}

#[test]
fn an_invalidation_outdates_a_load_that_is_under_way() {
    let sandbox = Sandbox::running("-B 16");
    let made = numbered(&sandbox.connect(), 0).0;
    for (invalidated, expected) in [(8..9, 7), (7..8, 8)] {
        made.invalidate(..).unwrap();
        let mut loader = stuck_loader(&sandbox, 7);
        made.invalidate(invalidated).unwrap();
        loader.resume();
        loader.finish();
        assert_eq!(made.read(5).unwrap()[0], expected);
    }
}

#[test]
fn a_reader_keeps_an_invalidated_page_and_a_pin_is_waited_for() {
    let sandbox = Sandbox::running("-B 8");
    let backend = sandbox.connect();
    let (old, new) = (numbered(&sandbox.connect(), 0).0, numbered(&backend, 100).0);
    let page = old.read(1).unwrap();
    new.invalidate(1..2).unwrap();
    assert_eq!((old.read(0).unwrap()[0], new.read(1).unwrap()[0]), (0, 101));
    contents(&new);
    assert_same_bytes(&page, &[1; PAGE as usize], "the page that was kept");
    let _pin = old.pin(3).unwrap();
    backend.set_lock_timeout(Some(Duration::from_millis(10)));
    assert_fails!(new.invalidate(..), Error::LockTimeout { .. });
    assert_fails!(old.invalidate(..), Error::SelfDeadlock { .. });
}

#[test]
fn a_loader_may_use_the_pool_but_not_its_own_run() {
    let sandbox = Sandbox::running("-B 16");
    let backend = sandbox.connect();
    let itself = Rc::new(RefCell::new(None::<Relation>));
    let handle = itself.clone();
    let loader = Loader::new(100 * PAGE, move |block, page| {
        match block {
            0 => {}
            99 => drop(handle.borrow().as_ref().unwrap().read(99)?),
            _ => page[0] = handle.borrow().as_ref().unwrap().read(block - 1)?[0] + 1,
        }
        Ok(())
    });
    let chain = backend.open_loader("chain", loader).unwrap();
    itself.replace(Some(chain.clone()));
    assert_eq!(chain.read(7).unwrap()[0], 7);
    assert_mentions(&assert_fails!(chain.read(20), Error::LoaderFailed { .. }), &["8 deep"]);
    assert_mentions(&assert_fails!(chain.read(99), Error::LoaderFailed { .. }), &["itself"]);
    itself.take();
}

#[test]
fn loaders_that_wait_for_each_other_time_out() {
    let sandbox = Sandbox::running("-B 16 -c lock_timeout=300ms");
    let barrier = std::sync::Arc::new(std::sync::Barrier::new(2));
    let threads = [0, 1].map(|block| {
        let (dir, barrier) = (sandbox.data_dir(), barrier.clone());
        std::thread::spawn(move || {
            let backend = pagepool::connect(dir).unwrap();
            let itself = Rc::new(RefCell::new(None::<Relation>));
            let handle = itself.clone();
            let loader = Loader::new(2 * PAGE, move |_, _| match handle.take() {
                Some(both) => {
                    barrier.wait();
                    Ok(both.read(1 - block).map(drop)?)
                }
                None => Ok(()),
            });
            let both = backend.open_loader("both", loader).unwrap();
            itself.replace(Some(both.clone()));
            both.read(block).err().map(|error| error.to_string())
        })
    });
    let errors =
        String::from_iter(threads.map(|thread| thread.join().unwrap()).into_iter().flatten());
    assert_mentions(&errors, &["gave up", "the loader of block"]);
}

#[test]
fn a_loader_names_its_pool_and_its_shape() {
    let sandbox = Sandbox::running("-B 64");
    let backend = sandbox.connect();
    let zeros = |length| Loader::new(length, |_, _| Ok(()));
    assert_fails!(backend.open_loader("made", zeros(PAGE).pool("side")), Error::UnknownPool { .. });
    assert_fails!(
        backend.open_loader("made", zeros(PAGE).run_pages(0)),
        Error::InvalidRelation { .. }
    );
    assert_fails!(backend.open_loader("made", zeros(u64::MAX)), Error::RelationTooLarge { .. });
    sandbox.ctl("sql").arg("CREATE BUFFER POOL side HANDLER lru SIZE '128kB'").succeeds();
    let made = backend.open_loader("made", zeros(30 * PAGE).pool("side")).unwrap();
    contents(&made);
    let reads = || Vec::from_iter(backend.stats().pools.iter().map(|pool| pool.reads));
    assert_eq!(reads(), [0, 30]);
    sandbox.ctl("sql").arg("ALTER TABLE made SET (buffer_pool = 'default')").succeeds();
    contents(&made);
    assert_eq!(reads(), [30, 30]);

    assert_fails!(backend.open_loader("made", zeros(PAGE)), Error::LoaderMismatch { .. });
    sandbox.relation("made", 1);
    sandbox.pagepool("drop made").succeeds();
    assert!(sandbox.path("data/made").exists());
    assert_fails!(made.read(0), Error::Dropped);
    backend.open_loader("made", zeros(PAGE)).unwrap().remove().unwrap();
    assert_fails!(backend.create("file").unwrap().invalidate(..), Error::InvalidRelation { .. });
    sandbox.assert_sound();
}

/// Runs of 8 pages. All bytes of an answer are the number of the call that made it.
fn counting(backend: &Backend, runs: u64) -> (Relation, Rc<Cell<u8>>) {
    let calls = Rc::new(Cell::new(0_u8));
    let count = calls.clone();
    let loader = Loader::new(runs * 8 * PAGE, move |_, bytes| {
        count.set(count.get().wrapping_add(1));
        bytes.fill(count.get());
        Ok(())
    });
    (backend.open_loader("counted", loader.run_pages(8)).unwrap(), calls)
}

#[test]
fn a_run_is_evicted_whole() {
    for policy in evicting_policies() {
        let sandbox = Sandbox::running(&format!("-B 60 -c buffer_pool_algorithm={policy}"));
        let counted = counting(&sandbox.connect(), 20).0;
        for choice in random_bytes(1, 300) {
            drop(counted.read(u32::from(choice) % 160).unwrap());
            let used = sandbox.cluster().frames().iter().filter(|it| it.relation.is_some()).count();
            assert_eq!(used % 8, 0, "{policy}");
        }
    }
}

#[test]
fn one_read_has_one_answer_of_the_loader() {
    let sandbox = Sandbox::running("-B 64");
    let backend = sandbox.connect();
    let ((counted, calls), other) = (counting(&backend, 1), sandbox.relation("other", 200));
    // The pin keeps one page of the first answer, while the others go.
    let pin = counted.pin(0).unwrap();
    (0..600).for_each(|block| _ = other.read(block % 200).unwrap());
    let bytes = contents(&counted);
    assert_eq!(calls.get(), 2);
    assert_same_bytes(&bytes, &[2; 8 * PAGE as usize], "the run");
    drop(pin);
}

#[test]
fn a_slow_loader_gives_no_error_however_many_wait_for_it() {
    let sandbox = Sandbox::running("-B 16 -c max_backends=40 -c lock_timeout=500ms");
    let (dir, calls) =
        (sandbox.data_dir(), &*Box::leak(Box::new(std::sync::atomic::AtomicUsize::new(0))));
    let read = || {
        let loader = Loader::new(PAGE, |_, _| {
            calls.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            let row = pagepool_shmem::limits::LOADS_PER_ROW;
            wait_until("the row is full", || {
                calls.load(std::sync::atomic::Ordering::SeqCst) >= row
            });
            std::thread::sleep(Duration::from_millis(600));
            Ok(())
        });
        pagepool::connect(&dir)
            .unwrap()
            .open_loader("slow", loader)
            .unwrap()
            .read(0)
            .map(drop)
            .unwrap();
    };
    std::thread::scope(|scope| (0..30).for_each(|_| _ = scope.spawn(read)));
}
