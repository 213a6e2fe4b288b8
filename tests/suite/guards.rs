//! Pins and latches, against another process and against oneself.

use std::fmt::Debug;
use std::time::Duration;

use pagepool::{Error, PinGuard, Relation, Result};
use serde::{Deserialize, Serialize};

use crate::harness::*;
use Way::{Cleanup, Exclusive, Pin, Share};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Way {
    Pin,
    Share,
    Exclusive,
    Cleanup,
}

const WAYS: [Way; 4] = [Pin, Share, Exclusive, Cleanup];
const BRIEFLY: Option<Duration> = Some(Duration::from_millis(10));

type Guard<'a> = Box<dyn Debug + 'a>;

fn boxed<'a>(guard: impl Debug + 'a) -> Guard<'a> {
    Box::new(guard)
}

impl Way {
    fn admits(self, other: Way) -> bool {
        matches!(
            (self, other),
            (Pin, Pin | Share | Exclusive) | (Share | Exclusive, Pin) | (Share, Share)
        )
    }

    fn take(self, pages: &Relation, block: u32) -> Result<Guard<'_>> {
        match self {
            Pin => pages.pin(block).map(boxed),
            Share => pages.read(block).map(boxed),
            Exclusive => pages.exclusive(block).map(boxed),
            Cleanup => pages.cleanup(block).map(boxed),
        }
    }

    fn is_granted(self, pages: &Relation, block: u32) -> bool {
        match self {
            Pin => pages.try_pin(block).unwrap().is_some(),
            Share => pages.try_read(block).unwrap().is_some(),
            Exclusive => pages.try_exclusive(block).unwrap().is_some(),
            Cleanup => pages.try_cleanup(block).unwrap().is_some(),
        }
    }

    /// The outcomes of the try form and of the waiting form.
    fn through(self, pin: &PinGuard) -> (bool, Result<()>) {
        match self {
            Pin => unreachable!("a pin gives no further pin"),
            Share => (pin.try_share().unwrap().is_some(), pin.share().map(drop)),
            Exclusive => {
                (pin.try_exclusive().map(|it| it.is_some()).unwrap(), pin.exclusive().map(drop))
            }
            Cleanup => (pin.try_cleanup().map(|it| it.is_some()).unwrap(), pin.cleanup().map(drop)),
        }
    }
}

/// A process that has begun to take block 0. It pauses at "held".
pub fn taker(sandbox: &Sandbox, way: Way) -> Child {
    let mut child = sandbox.child(|parent| {
        let way: Way = parent.receive();
        let pages = parent.connect().open("pages").unwrap();
        parent.send("taking");
        let _guard = way.take(&pages, 0).unwrap();
        parent.pause("held");
    });
    child.send(way);
    child.reach("taking");
    child
}

pub fn holder(sandbox: &Sandbox, way: Way) -> Child {
    let mut child = taker(sandbox, way);
    child.reach("held");
    child
}

/// Four frames, eight pages, and a handle that gives up a wait soon.
fn impatient() -> (Sandbox, Relation) {
    let sandbox = Sandbox::running("-B 4 -c trickle_write_batch_size=0");
    let backend = sandbox.connect();
    backend.set_lock_timeout(BRIEFLY);
    let pages = backend.create("pages").unwrap();
    pages.extend(8).unwrap();
    (sandbox, pages)
}

#[test]
fn each_guard_admits_only_what_it_should() {
    let (sandbox, pages) = impatient();
    for held in WAYS {
        let mut holder = holder(&sandbox, held);
        for wanted in WAYS {
            assert_eq!(wanted.is_granted(&pages, 0), held.admits(wanted), "{held:?}, {wanted:?}");
            if held.admits(wanted) {
                wanted.take(&pages, 0).unwrap();
            } else {
                let text = assert_fails!(wanted.take(&pages, 0), Error::LockTimeout { .. });
                assert_mentions(
                    &text,
                    &[&format!("pid {} ", holder.pid()), "block 0", "\"pages\""],
                );
            }
            assert!(wanted.is_granted(&pages, 1), "another page is free");
        }
        holder.finish();
        assert!(Cleanup.is_granted(&pages, 0));
    }
    sandbox.assert_sound();
}

#[test]
fn latching_through_a_pin_follows_the_same_rules() {
    let (sandbox, pages) = impatient();
    let pin = pages.pin(0).unwrap();
    for held in [Pin, Share, Exclusive] {
        let mut holder = holder(&sandbox, held);
        for wanted in [Share, Exclusive, Cleanup] {
            let (is_granted, waited) = wanted.through(&pin);
            assert_eq!(is_granted, held.admits(wanted), "{held:?}, {wanted:?}");
            if is_granted {
                waited.unwrap();
            } else {
                assert_fails!(waited, Error::LockTimeout { .. });
            }
        }
        holder.finish();
    }
    assert!(matches!(Cleanup.through(&pin), (true, Ok(()))), "its own pin is no obstacle");
}

#[test]
fn a_waiter_goes_on_when_the_holder_lets_go_or_dies() {
    let (sandbox, _) = impatient();
    for held in WAYS {
        for wanted in WAYS.into_iter().filter(|&wanted| !held.admits(wanted)) {
            for end in [Child::finish, |child: &mut Child| child.kill()] {
                let mut holder = holder(&sandbox, held);
                let mut waiter = taker(&sandbox, wanted);
                wait_until("the waiter sleeps", || is_asleep(waiter.pid()));
                end(&mut holder);
                waiter.reach("held");
                waiter.finish();
            }
        }
    }
    sandbox.assert_sound();
}

#[test]
fn a_waiting_writer_keeps_new_readers_out() {
    let (sandbox, pages) = impatient();
    let mut reader = holder(&sandbox, Share);
    let mut writer = taker(&sandbox, Exclusive);
    wait_until("readers are refused", || !Share.is_granted(&pages, 0));
    reader.finish();
    writer.reach("held");
}

#[test]
fn waiting_for_oneself_is_an_error_at_once() {
    let (sandbox, pages) = impatient();
    for held in WAYS {
        let _guard = held.take(&pages, 0).unwrap();
        for wanted in WAYS {
            assert_eq!(wanted.is_granted(&pages, 0), held.admits(wanted), "{held:?}, {wanted:?}");
            if !held.admits(wanted) {
                let text = assert_fails!(wanted.take(&pages, 0), Error::SelfDeadlock { .. });
                assert_mentions(&text, &["block 0"]);
            }
        }
        assert_fails!(pages.truncate(0), Error::SelfDeadlock { .. });
        assert_fails!(pages.clone().remove(), Error::SelfDeadlock { .. });
    }
    assert_eq!(pages.blocks().unwrap(), 8);
    sandbox.assert_sound();
}

#[test]
fn the_daemons_lock_timeout_ends_a_wait() {
    let sandbox = Sandbox::running("-B 4 -c lock_timeout=50ms -c trickle_write_batch_size=0");
    let pages = sandbox.relation("pages", 1);
    let holder = holder(&sandbox, Exclusive);
    let bounds = Duration::from_millis(50)..Duration::from_secs(10);
    let text =
        assert_fails!(pages.read(0), Error::LockTimeout { waited, .. } if bounds.contains(waited));
    assert_mentions(&text, &[&format!("pid {} ", holder.pid()), "lock_timeout"]);
}

#[test]
fn truncate_and_drop_wait_for_a_pin_and_change_nothing_meanwhile() {
    let (sandbox, pages) = impatient();
    pages.write_at(8192, b"kept").unwrap();
    let mut holder = holder(&sandbox, Pin);
    let text = assert_fails!(pages.truncate(0), Error::LockTimeout { .. });
    assert_mentions(&text, &[&format!("pid {} ", holder.pid())]);
    assert_fails!(pages.clone().remove(), Error::LockTimeout { .. });
    assert_eq!(&pages.read(1).unwrap()[..4], b"kept");
    holder.finish();
    pages.truncate(0).unwrap();
    sandbox.assert_sound();
}

#[test]
fn a_pin_keeps_its_page_in_its_frame() {
    let (sandbox, pages) = impatient();
    let _holder = holder(&sandbox, Pin);
    let frame = pages.pin(0).unwrap().frame();
    for block in (1..8).cycle().take(100) {
        assert_ne!(pages.read(block).unwrap().frame(), frame);
    }
    assert_eq!(pages.pin(0).unwrap().frame(), frame);
}

#[test]
fn a_full_pool_is_an_error_until_a_pin_goes() {
    let (sandbox, pages) = impatient();
    let mut holder = holder(&sandbox, Pin);
    let _pins = [1, 2, 3].map(|block| pages.pin(block).unwrap());
    let text = assert_fails!(pages.read(4), Error::NoUnpinnedBuffers { .. });
    assert_eq!(text, "no unpinned buffers available");
    assert!(Share.is_granted(&pages, 0), "a hit needs no frame");
    holder.kill();
    assert_eq!(pages.read(4).unwrap().len(), 8192);
}
