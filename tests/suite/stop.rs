//! The ways to stop a daemon.

use pagepool::Error;
use pagepool_shmem::Phase;

use crate::harness::*;

const NO_WRITER: &str = "-B 4 -c trickle_write_batch_size=0";

#[test]
fn a_fast_stop_writes_everything_and_leaves_nothing() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 0);
    pages.write_at(0, b"committed").unwrap();
    let held = pages.read(0).unwrap();
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages"), b"committed");
    assert_eq!(sandbox.processes(), [0; 0]);
    assert_eq!(
        sandbox.list("data"),
        ["pagepool.lock", "pagepool.log", "pagepool.opts", "pagepool.resident", "pages"]
    );
    assert_eq!(&held[..9], b"committed");
    drop(held);

    sandbox.start("-B 4");
    assert_fails!(pages.read(0), Error::Stopped);
    assert_fails!(pages.write_at(0, b"late"), Error::Stopped);
    assert_fails!(pages.extend(1), Error::Stopped);
}

#[test]
fn a_stop_waits_for_an_open_batch_and_refuses_new_ones() {
    let sandbox = Sandbox::running(NO_WRITER);
    let (cluster, backend) = (sandbox.cluster(), sandbox.connect());
    let other = sandbox.relation("other", 1);
    let pages = backend.create("pages").unwrap();
    pages.set_len(4).unwrap();
    let mut batch = backend.batch().unwrap();
    batch.write(&pages, 0).unwrap().copy_from_slice(b"last");
    drop(other.read(0).unwrap());
    let mut stop = sandbox.ctl("stop").spawn();
    wait_until("it is closing", || cluster.phase() == Phase::Closing);
    assert_fails!(other.exclusive(0), Error::Stopping);
    batch.commit().unwrap();
    assert!(stop.wait().success());
    assert_eq!(sandbox.read("data/pages"), b"last");
}

#[test]
fn a_stop_that_times_out_names_the_holder_and_the_daemon_goes_on() {
    let sandbox = Sandbox::running(&format!("{NO_WRITER} -c lock_timeout=50ms"));
    let pages = sandbox.relation("pages", 1);
    let mut latch = pages.exclusive(0).unwrap();
    sandbox.ctl("stop").fails(1, &[&format!("pid {} ", std::process::id()), "goes on"]);
    latch.update(|page| page[0] = 1).unwrap();
    drop(latch);
    sandbox.ctl("set lock_timeout=30s").succeeds();
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages")[0], 1);
}

#[test]
fn a_smart_stop_waits_for_clients_and_admits_no_new_one() {
    let sandbox = Sandbox::running(NO_WRITER);
    let pages = sandbox.relation("pages", 0);
    let mut stop = sandbox.ctl("stop -m smart").spawn();
    wait_until("it is stopping", || sandbox.status().state == "stopping");
    sandbox.pagepool("get pages").fails(1, &["stopping"]);
    pages.write_at(0, b"in time").unwrap();
    drop(pages);
    assert!(stop.wait().success());
    assert_eq!(sandbox.read("data/pages"), b"in time");
}

#[test]
fn an_immediate_stop_writes_nothing_and_the_next_start_recovers() {
    for next_start in [NO_WRITER, "-B 9 -c page_size=4kB"] {
        let sandbox = Sandbox::running(NO_WRITER);
        sandbox.pagepool("put pages").input("dirty").succeeds();
        let segment = sandbox.segment_file().unwrap();
        assert_mentions(&sandbox.ctl("stop -m immediate").succeeds().text(), &["recovers"]);
        assert_eq!(sandbox.read("data/pages"), [0; 5]);
        sandbox.start(next_start);
        assert_eq!(sandbox.pagepool("get pages").succeeds().text(), "dirty");
        sandbox.ctl("stop").succeeds();
        assert_eq!(sandbox.read("data/pages"), b"dirty");
        assert!(!segment.exists());
    }
}

#[test]
fn serve_stops_cleanly_on_a_signal() {
    for stop_signal in [Signal::SIGTERM, Signal::SIGINT] {
        let sandbox = Sandbox::new();
        let mut daemon = sandbox.pagepool(&format!("serve {NO_WRITER}")).spawn();
        wait_until("it serves", || pagepool::connect(sandbox.data_dir()).is_ok());
        assert_eq!(sandbox.status().pid, daemon.pid());
        sandbox.pagepool("serve -B 4").fails(1, &["already running"]);
        sandbox.pagepool("put pages").input("dirty").succeeds();
        let segment = sandbox.segment_file().unwrap();
        signal(daemon.pid(), stop_signal);
        assert!(daemon.wait().success());
        assert_eq!(sandbox.read("data/pages"), b"dirty");
        assert!(!segment.exists());
    }
}
