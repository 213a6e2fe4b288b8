//! Slots go to work in progress, and not to threads.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Barrier, mpsc};
use std::thread;

use pagepool::{Error, SharedBackend, SharedBatch, SharedRelation, View};

use super::{clients, connect, count, impatient, number, pages};
use crate::harness::*;

const _: () = {
    const fn is_shared<T: Send + Sync>() {}
    is_shared::<(SharedBackend, SharedRelation, SharedBatch, View)>();
};

#[test]
fn default_settings_serve_16_processes_of_64_threads() {
    let sandbox = Sandbox::running("-B 16 -c max_backends=100");
    let counters = pages(&connect(&sandbox), 4);
    let mut workers = [(); 16].map(|()| {
        sandbox.child(|parent| {
            let backend = pagepool::connect_shared(parent.data_dir()).unwrap();
            let (pages, together) = (backend.open("pages").unwrap(), Barrier::new(65));
            thread::scope(|threads| {
                for thread in 0..64 {
                    let (backend, pages, together) = (&backend, &pages, &together);
                    threads.spawn(move || {
                        together.wait();
                        let worked = (0..4).try_for_each(|step| {
                            count(backend, pages, (thread + step) % 4)?;
                            pages.read(step).map(drop)
                        });
                        together.wait();
                        together.wait();
                        worked.unwrap();
                    });
                }
                parent.pause("ready");
                together.wait();
                together.wait();
                parent.pause("idle");
                together.wait();
            });
        })
    });
    workers.iter_mut().for_each(|worker| worker.reach("ready"));
    workers.iter().for_each(Child::resume);
    workers.iter_mut().for_each(|worker| worker.reach("idle"));
    wait_until("each process is down to one slot", || clients(&sandbox) == 17);
    assert!((0..4).all(|block| number(&counters.read(block).unwrap()) == 16 * 64));
    workers.iter_mut().for_each(Child::finish);
    sandbox.assert_sound();
}

#[test]
fn with_every_slot_busy_a_call_waits_for_one_and_then_fails() {
    let sandbox = Sandbox::running("-B 8 -c max_backends=2");
    let (backend, hasty) = (connect(&sandbox), impatient(&sandbox));
    let pages = pages(&backend, 1);
    let _batch = hasty.batch().unwrap();
    let refusal = thread::scope(|threads| threads.spawn(|| hasty.open("pages")).join()).unwrap();
    assert_mentions(&assert_fails!(refusal, Error::LimitReached { .. }), &["max_backends"]);

    let mut batch = backend.batch().unwrap();
    batch.write_at(&pages, 0, &[9]).unwrap();
    thread::scope(|threads| {
        let waiter = threads.spawn(|| pages.read(0).unwrap()[0]);
        with_segment(&sandbox.cluster(), |segment| {
            segment.header.is_slot_wanted.store(0, SeqCst);
            wait_until("it waits", || segment.header.is_slot_wanted.load(SeqCst) != 0);
        });
        batch.commit().unwrap();
        assert_eq!(waiter.join().unwrap(), 9);
    });
}

#[test]
fn idle_slots_go_to_another_process() {
    let sandbox = Sandbox::running("-B 8 -c max_backends=4");
    let backend = connect(&sandbox);
    drop([(); 4].map(|()| backend.batch().unwrap()));
    let other = connect(&sandbox);
    let _batches = [(); 3].map(|()| other.batch().unwrap());
    pages(&backend, 1);
}

#[test]
fn a_batch_and_a_view_move_between_threads() {
    let sandbox = Sandbox::running("-B 8");
    let backend = connect(&sandbox);
    let pages = pages(&backend, 2);
    fn elsewhere<T: Send>(work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|threads| threads.spawn(work).join()).unwrap()
    }
    let mut batch = elsewhere(|| backend.batch().unwrap());
    elsewhere(|| batch.write_at(&pages, 0, b"a").unwrap());
    pages.write_at(8192, b"no part of it").unwrap();
    elsewhere(|| batch.write_at(&pages, 1, b"b").unwrap());
    elsewhere(|| batch.commit().unwrap());

    let view = elsewhere(|| pages.read(0).unwrap());
    assert_eq!(&view[..2], b"ab");
    assert_fails!(
        impatient(&sandbox).open("pages").unwrap().write_at(0, b"c"),
        Error::LockTimeout { .. }
    );
    elsewhere(|| drop(view));
    pages.write_at(0, b"c").unwrap();
    sandbox.assert_sound();
}

#[test]
fn waiting_for_oneself_is_an_error_whichever_slot_is_in_the_way() {
    let sandbox = Sandbox::running("-B 8 -c lock_timeout=1h");
    let backend = connect(&sandbox);
    let pages = pages(&backend, 2);
    let view = pages.read(0).unwrap();
    assert_fails!(pages.write_at(0, b"x"), Error::SelfDeadlock { .. });
    assert_fails!(backend.batch().unwrap().write(&pages, 0), Error::SelfDeadlock { .. });
    drop(view);
    let mut batch = backend.batch().unwrap();
    batch.write(&pages, 1).unwrap();
    assert_fails!(pages.read(1), Error::SelfDeadlock { .. });
    assert_fails!(backend.batch().unwrap().write(&pages, 1), Error::SelfDeadlock { .. });
    assert_fails!(backend.checkpoint(), Error::InsideBatch { .. });
}

#[test]
fn views_that_other_threads_drop_are_all_released() {
    let sandbox = Sandbox::running("-B 64");
    let backend = connect(&sandbox);
    let pages = pages(&backend, 32);
    (0..32).for_each(|block| pages.write_at(block * 8192, &[block as u8; 8192]).unwrap());
    thread::scope(|threads| {
        for _ in 0..3 {
            let ((sender, receiver), pages) = (mpsc::sync_channel(8), &pages);
            threads.spawn(move || {
                for block in (0..32).cycle().take(20_000) {
                    sender.send((block, pages.read(block).unwrap())).unwrap();
                }
            });
            threads.spawn(move || {
                receiver.iter().for_each(|(block, view)| assert_eq!(view[8191], block as u8));
            });
        }
    });
    sandbox.assert_sound();
    pages.truncate(0).unwrap();
}

#[test]
fn there_can_be_more_handles_than_relation_entries() {
    let sandbox = Sandbox::running("-B 8 -c max_relations=2");
    let backend = connect(&sandbox);
    let handles = Vec::from_iter((0..5).map(|name| backend.create(&name.to_string()).unwrap()));
    (0..).zip(&handles).for_each(|(byte, handle)| handle.write_at(0, &[byte]).unwrap());
    (0..).zip(&handles).for_each(|(byte, handle)| assert_eq!(handle.read(0).unwrap()[0], byte));
}

#[test]
fn a_call_that_has_borrowed_a_batchs_slot_lets_the_batch_go_on() {
    let sandbox = Sandbox::running("-B 16 -c max_backends=2");
    let (backend, other) = (connect(&sandbox), sandbox.connect());
    let (pages, theirs) = (pages(&backend, 2), other.open("pages").unwrap());
    let (latch, (sender, batches)) = (theirs.exclusive(1).unwrap(), mpsc::channel());
    thread::scope(|threads| {
        let reader = threads.spawn(|| {
            sender.send(backend.batch().unwrap()).unwrap();
            pages.read(1).map(drop)
        });
        wait_until("the read waits", || {
            use pagepool_admin::Statistics;
            sandbox.cluster().backends().iter().any(|it| it.awaited_page.is_some())
        });
        let mut batch = batches.recv().unwrap();
        batch.write_at(&pages, 0, b"x").and_then(|()| batch.commit()).unwrap();
        drop(latch);
        reader.join().unwrap().unwrap();
    });
}
