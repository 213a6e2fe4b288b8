//! A death at every crash point.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use pagepool_admin as admin;
use pagepool_admin::named_pools;
use pagepool_admin::named_pools::Change;
use pagepool_engine::cluster::{BackendKind, Cluster};
use pagepool_engine::sys::faults::{Plan, Point, Trap};

use super::script::{FLAGS, Player, SCRIPT, verify_and_clear};
use super::trap;
use crate::harness::{
    Child, Sandbox, Signal, TEST_SETTINGS, contents, is_stopped, random_bytes, signal, wait_until,
};
use crate::logged::failures::OF_LOG;

/// The daemon's own points, which have tests of their own below.
const OF_DAEMON: [Point; 4] =
    [Point::SegmentFormatted, Point::ReviewBegun, Point::ClosingSet, Point::FramesRetired];

/// Those of a change to the pools, which needs a larger segment than the script's.
const OF_POOLS: [Point; 6] = [
    Point::CatalogDrafted,
    Point::CatalogReplaced,
    Point::TargetsSet,
    Point::FrameHandedOver,
    Point::PoolsPlaced,
    Point::RelationsAssigned,
];

fn is_of_reaper(point: Point) -> bool {
    let name = format!("{point:?}");
    ["Reap", "Repair", "Rollback"].iter().any(|start| name.starts_with(start))
}

/// Lets a child that waits for it go on, to die at `point`. `false` if it never got there.
fn dies_at(plan: &Plan, child: &mut Child, point: Point, skip: u64) -> bool {
    plan.set_trap(Some(Trap { skip, ..trap(point, Some(child.pid()), Signal::SIGKILL).unwrap() }));
    child.resume();
    let status = child.wait();
    assert!(status.success() || status.signal() == Some(libc::SIGKILL), "{point:?}: {status}");
    !status.success()
}

/// A child that plays the script once resumed, and logs a line for each step that it completes.
fn player(sandbox: &Sandbox) -> Child {
    let mut child = sandbox.child(|parent| {
        let cluster = Cluster::connect(parent.data_dir()).unwrap();
        parent.pause("connected");
        let attach = || admin::attach(&cluster, BackendKind::Client).unwrap();
        let player = Player::new(attach(), attach());
        for step in 0..SCRIPT.len() {
            player.perform(step).unwrap();
            nix::unistd::write(std::io::stderr(), b"done\n").unwrap();
        }
    });
    child.reach("connected");
    child
}

fn steps_possibly_done(player: &Child) -> [usize; 2] {
    let acknowledged = player.errors().lines().count();
    [acknowledged, acknowledged + 1]
}

#[test]
fn a_backend_killed_at_every_crash_point_harms_nobody() {
    let (sandbox, plan) = Sandbox::with_plan(FLAGS);
    for &point in Point::ALL
        .iter()
        .filter(|point| ![&OF_DAEMON[..], &OF_POOLS, &OF_LOG].concat().contains(point))
    {
        // Every one of the first passes, then ever fewer.
        let skips = std::iter::successors(Some(0), |skip| Some(skip + 1 + skip / 3));
        let deaths = skips.take_while(|&skip| {
            let mut victim = player(&sandbox);
            let died = dies_at(&plan, &mut victim, point, skip);
            let case = format!("killed at {point:?} after {skip} passes");
            verify_and_clear(&sandbox.connect(), &steps_possibly_done(&victim), &case);
            died
        });
        assert!(deaths.count() > 0 || is_of_reaper(point), "{point:?} was never reached");
    }
    sandbox.assert_sound();
}

#[test]
fn a_reaper_killed_at_each_of_its_own_points_is_followed_by_the_next() {
    let (sandbox, plan) = Sandbox::with_plan(FLAGS);
    let daemon = sandbox.status().pid;
    // Deaths that leave each kind of mess: an undo log, each lock, a load, and a decided truncate.
    let messes = [
        (Point::CommitMarkedDirty, 3),
        (Point::VisitorsSwapped, 0),
        (Point::TableTagged, 6),
        (Point::PolicyChoseVictim, 1),
        (Point::PageRead, 5),
        (Point::IntentPublished, 0),
        (Point::IntentPublished, 1),
    ];
    for &point in Point::ALL.iter().filter(|&&point| is_of_reaper(point)) {
        let deaths = messes.iter().filter(|&&(mess, skip)| {
            let mut victim = player(&sandbox);
            let mut reaper = sandbox.child(|parent| {
                let backend = parent.connect();
                parent.pause("attached");
                assert_eq!(admin::check(&backend).unwrap(), [""; 0]);
                // These finish a truncate and a drop.
                backend.open("a").unwrap().len().unwrap();
                drop(backend.open("b"));
                crate::harness::exit_now(0);
            });
            reaper.reach("attached");
            // Otherwise the daemon might reap first.
            signal(daemon, Signal::SIGSTOP);
            assert!(dies_at(&plan, &mut victim, mess, skip), "{mess:?} was never reached");
            let died = dies_at(&plan, &mut reaper, point, 0);
            signal(daemon, Signal::SIGCONT);
            let case = format!("killed at {mess:?}, and its reaper at {point:?}");
            verify_and_clear(&sandbox.connect(), &steps_possibly_done(&victim), &case);
            died
        });
        assert!(deaths.count() > 0, "{point:?} was never reached");
    }
    sandbox.assert_sound();
}

#[test]
fn a_change_to_the_pools_is_whole_or_absent_after_a_death() {
    for (point, skip) in OF_POOLS.into_iter().flat_map(|point| [(point, 0), (point, 2)]) {
        let (sandbox, plan) = Sandbox::with_plan("-B 64");
        let (pages, bytes) = (sandbox.relation("pages", 0), random_bytes(skip, 80 * 8192));
        pages.write_at(0, &bytes).unwrap();
        let mut child = sandbox.child(|parent| {
            let backend = parent.connect();
            parent.pause("attached");
            crate::pools::create(&backend, "side", "arc", 24);
            crate::pools::assign(&backend, "pages", Some("side"), None);
            for frames in [40, 16] {
                named_pools::alter(
                    &backend,
                    &Change::Resize { name: "side".into(), bytes: frames * 8192 },
                )
                .unwrap();
            }
        });
        child.reach("attached");
        assert!(dies_at(&plan, &mut child, point, skip), "{point:?} was never reached");
        assert!(contents(&pages) == bytes, "{point:?}");
        let wanted = named_pools::catalog(&sandbox.cluster())
            .unwrap()
            .pools
            .first()
            .map_or(0, |pool| pool.bytes / 8192);
        wait_until("the writer has completed the change", || {
            sandbox.pool().nbuffers == 64 - wanted
        });
        assert!(contents(&pages) == bytes, "{point:?}");
        sandbox.assert_sound();
    }
}

#[test]
fn a_stop_whose_process_is_killed_is_completed() {
    for point in [Point::ClosingSet, Point::FramesRetired] {
        let (sandbox, plan) = Sandbox::with_plan(FLAGS);
        let pages = sandbox.relation("pages", 1);
        pages.write_at(0, b"kept").unwrap();
        plan.set_trap(trap(point, None, Signal::SIGKILL));
        sandbox.ctl("stop").succeeds();
        assert_eq!(plan.traps_sprung(), 1, "{point:?} was never reached");
        assert!(sandbox.read("data/pages").starts_with(b"kept"));
        assert_fails!(pages.read(0), pagepool::Error::Stopped);
    }
}

#[test]
fn a_daemon_killed_during_set_up_does_not_hinder_the_next() {
    let sandbox = Sandbox::new();
    let plan = sandbox.plan();
    plan.set_trap(trap(Point::SegmentFormatted, None, Signal::SIGKILL));
    sandbox.ctl("start -B 4").exits_with(1);
    assert_eq!(plan.traps_sprung(), 1);
    let unfinished = sandbox.segment_file().unwrap();
    sandbox.start(FLAGS);
    assert!(!unfinished.exists());
    sandbox.assert_sound();
}

#[test]
fn a_client_that_attaches_while_a_new_daemon_reviews_the_disk_waits_for_it() {
    for daemon_survives in [true, false] {
        let (sandbox, plan) = Sandbox::with_plan(FLAGS);
        let cluster = sandbox.cluster();
        signal(sandbox.status().pid, Signal::SIGKILL);
        wait_until("the daemon and its children are gone", || sandbox.processes().is_empty());
        plan.set_trap(trap(Point::ReviewBegun, None, Signal::SIGSTOP));
        let mut start = sandbox.ctl(&format!("start {TEST_SETTINGS} {FLAGS}")).spawn();
        let frozen = || sandbox.processes().into_iter().find(|&pid| is_stopped(pid));
        wait_until("the review has begun", || frozen().is_some());
        let attach = || admin::attach(&cluster, BackendKind::Client).map(drop);

        cluster.set_lock_timeout(Duration::from_millis(20));
        assert_fails!(attach(), pagepool::Error::LockTimeout { .. });
        cluster.set_lock_timeout(Duration::from_secs(60));
        let attached = std::thread::scope(|scope| {
            let client = scope.spawn(attach);
            let ending = if daemon_survives { Signal::SIGCONT } else { Signal::SIGKILL };
            signal(frozen().unwrap(), ending);
            client.join().unwrap()
        });
        assert_eq!(start.wait().success(), daemon_survives);
        if daemon_survives {
            attached.unwrap();
        } else {
            assert_fails!(attached, pagepool::Error::Stopped);
            sandbox.start(FLAGS);
            attach().unwrap();
        }
        sandbox.assert_sound();
    }
}
