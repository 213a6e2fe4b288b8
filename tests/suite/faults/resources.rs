//! Too little memory, too few frames, too few descriptors, and work that must not grow.

use std::io::{ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::{fs, thread};

use nix::sys::resource::{Resource, setrlimit};
use pagepool::Error;
use pagepool_admin::control;
use pagepool_admin::control::{Request, SOCKET_FILE, SyncId};
use pagepool_engine::cluster::DataDir;

use crate::harness::*;

#[test]
fn a_pool_larger_than_dev_shm_falls_back_and_every_frame_works() {
    let sandbox = Sandbox::new();
    let mut starter = sandbox.child(|parent| {
        parent.send(mount_tmpfs("/dev/shm", "64m").then(|| {
            let warnings = ctl_from_child("start -c shared_buffers=128MB -c max_backends=2");
            (warnings, fs::read_dir("/dev/shm").unwrap().count())
        }));
    });
    let Some((warnings, files_left)) = starter.receive::<Option<(String, usize)>>() else {
        return skip("a pool larger than /dev/shm", "no privilege to mount a small /dev/shm");
    };
    let status = sandbox.status();
    let size = pagepool_text::rounded_size(status.segment_bytes);
    assert_mentions(&warnings, &["warning: /dev/shm has 64", &size, "memfd"]);
    assert_eq!((files_left, status.segment_name), (0, None));
    let mut reader = sandbox.child(|parent| {
        let pages = parent.connect().create("pages").unwrap();
        pages.extend(16384).unwrap();
        (0..16384).for_each(|block| assert_eq!(pages.read(block).unwrap()[8191], 0));
    });
    reader.finish();
    assert_eq!(sandbox.pool().free, 0);
}

#[test]
fn without_huge_pages_try_goes_on_and_on_fails_with_the_size() {
    let sandbox = Sandbox::new();
    let mut starter = sandbox.child(|parent| {
        nix::sys::prctl::set_thp_disable(true).unwrap();
        let start = |setting| {
            std::process::Command::new(env!("CARGO_BIN_EXE_test-ctl"))
                .args(["start", "-B", "512", "-c", setting])
                .output()
        };
        let [on, try_them] =
            ["huge_pages=on", "huge_pages=try"].map(|setting| start(setting).unwrap());
        parent.send((
            on.status.code(),
            String::from_utf8(on.stderr).unwrap(),
            try_them.status.success(),
        ));
    });
    let (code, error, has_started): (i32, String, bool) = starter.receive();
    assert_eq!((code, has_started), (1, true));
    assert_mentions(&error, &["MB", "huge pages"]);
    sandbox.relation("pages", 0).write_at(0, &vec![1; 512 * 8192]).unwrap();
}

#[test]
fn a_pool_is_full_only_when_every_frame_is_pinned() {
    for policy in evicting_policies() {
        let sandbox = Sandbox::running(&format!("-B 16 -c buffer_pool_algorithm={policy}"));
        let pages = sandbox.relation("pages", 64);
        let mut pins = Vec::from_iter((0..16).map(|block| pages.pin(block).unwrap()));
        assert_fails!(pages.pin(16), Error::NoUnpinnedBuffers { .. });
        // With three threads of one page each, that makes at most 15.
        pins.truncate(12);
        let churn = |seed| {
            let pages = sandbox.connect().open("pages").unwrap();
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..3000 {
                let block = random.u32(12..64);
                if random.bool() {
                    pages.exclusive(block).unwrap().update(|page| page[0] ^= 1).unwrap();
                } else {
                    drop(pages.pin(block).unwrap());
                }
            }
        };
        thread::scope(|scope| (0..3).for_each(|seed| drop(scope.spawn(move || churn(seed)))));
        pins.extend((12..15).map(|block| pages.pin(block).unwrap()));
        (15..64).cycle().take(1000).for_each(|block| drop(pages.pin(block).unwrap()));
        drop(pins);
        sandbox.assert_sound();
    }
}

fn descriptors(pid: u32) -> usize {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count()
}

#[test]
fn sixty_four_descriptors_are_enough() {
    let sandbox = Sandbox::new();
    let mut client = sandbox.child(|parent| {
        setrlimit(Resource::RLIMIT_NOFILE, 64, 64).unwrap();
        ctl_from_child("start -B 16 -c max_backends=8 -c max_relations=1024");
        parent.pause("started");
        let backend = parent.connect();
        let relations =
            Vec::from_iter((0..1000).map(|n| backend.create(&format!("r{n}")).unwrap()));
        for (n, relation) in (0_u32..).zip(&relations) {
            relation.write_at(0, &n.to_le_bytes()).unwrap();
        }
        let before = descriptors(std::process::id());
        for _ in 0..10_000 {
            assert_fails!(backend.open("absent"), Error::NotFound { .. });
        }
        assert!(descriptors(std::process::id()) <= before);
    });
    client.reach("started");
    let daemon = sandbox.status().pid;
    let at_first = descriptors(daemon);
    client.finish();

    let _admitted = [(); 8].map(|()| sandbox.connect());
    let refuse =
        || assert_fails!(pagepool::connect(sandbox.data_dir()), Error::LimitReached { .. });
    // A refusal takes a moment, in case a slot is about to be free. All at once would need more
    // descriptors than the test runner may have.
    for _ in 0..4 {
        thread::scope(|scope| (0..48).for_each(|_| drop(scope.spawn(refuse))));
    }
    let dir = DataDir::open(sandbox.data_dir()).unwrap();
    for number in 0..10_000 {
        let request = Request::Witness(SyncId { relation: 0, number });
        assert_fails!(control::call(&dir, &request, DEADLINE), Error::Daemon { .. });
    }
    // A daemon that spins would not sleep before it had worked off the whole queue.
    wait_until("the daemon sleeps while connections are queued", || {
        let connect = |_| UnixStream::connect(dir.socket_address(SOCKET_FILE)).unwrap();
        let crowd = Vec::from_iter((0..200).map(connect));
        wait_until("the daemon sleeps", || is_asleep(daemon));
        let is_open = |mut stream: &UnixStream| {
            stream.set_nonblocking(true).unwrap();
            stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        };
        crowd.iter().filter(|stream| is_open(stream)).count() > 64
    });
    wait_until("its descriptors are back", || descriptors(daemon) <= at_first);
    sandbox.ctl("stop").succeeds();
    for n in 0..1000_u32 {
        assert_eq!(sandbox.read(&format!("data/r{n}")), n.to_le_bytes());
    }
}

#[test]
fn a_drop_looks_at_no_more_of_a_large_pool_than_of_a_small_one() {
    for (size, is_large) in [("8MB", false), ("1GB", true)] {
        let sandbox = Sandbox::running(&format!("-c shared_buffers={size} -c max_relations=1024"));
        let mut dropper = sandbox.child(|parent| {
            let backend = parent.connect();
            let create = |n| backend.create(&format!("r{n}")).unwrap();
            let relations = Vec::from_iter((0..1000).map(create));
            relations.iter().for_each(|relation| relation.write_at(0, b"page").unwrap());
            forbid_descriptors_from(1024, &backend, &relations[0]);
            relations.into_iter().for_each(|relation| relation.remove().unwrap());
            parent.pause("dropped");
            // This does scan the pool, and so shows that a scan would have been caught.
            backend.stats();
        });
        dropper.reach("dropped");
        let pool = sandbox.pool();
        assert_eq!(pool.free, pool.nbuffers);
        dropper.resume();
        assert_eq!(dropper.wait().signal(), is_large.then_some(libc::SIGSEGV));
    }
}
