//! A daemon that the first client starts.

use pagepool::ConnectOptions;
use pagepool_daemon::on_demand;

use super::{count, number};
use crate::harness::*;

#[test]
fn processes_race_to_start_one_daemon_which_outlives_them_and_stops_when_idle() {
    let sandbox = Sandbox::new();
    let mut racers = [(); 8].map(|()| {
        sandbox.child(|parent| {
            parent.pause("ready");
            let start = on_demand([("shared_buffers", "1MB"), ("max_backends", "16")]);
            let backend = ConnectOptions::new().start(start).connect(parent.data_dir()).unwrap();
            let pages = backend.create("pages").unwrap();
            pages.write_at(8, b"x").unwrap();
            count(&backend, &pages, 0).unwrap();
        })
    });
    racers.iter_mut().for_each(|racer| racer.reach("ready"));
    racers.iter().for_each(Child::resume);
    racers.iter_mut().for_each(Child::finish);
    assert_eq!(sandbox.pool().nbuffers, 128);

    let (pid, last) = (sandbox.status().pid, sandbox.connect());
    sandbox.ctl("set idle_timeout=1s").succeeds();
    let since = std::time::Instant::now();
    wait_until("the timeout is past", || since.elapsed().as_millis() > 1500);
    assert_eq!(number(&last.open("pages").unwrap().read(0).unwrap()), 8);
    drop(last);
    wait_until("the daemon has stopped", || !is_alive(pid));
    assert_eq!((number(&sandbox.read("data/pages")), sandbox.segment_file()), (8, None));
}

#[test]
fn a_daemon_is_started_again_and_a_bad_setting_is_named() {
    let sandbox = Sandbox::new();
    let mut child = sandbox.child(|parent| {
        let connect = |size| {
            let start = on_demand([("shared_buffers", size)]);
            ConnectOptions::new().start(start).connect(parent.data_dir())
        };
        assert_mentions(&connect("plenty").unwrap_err().to_string(), &["shared_buffers", "plenty"]);
        let pages = connect("1MB").unwrap().create("pages").unwrap();
        pages.write_at(0, b"kept").unwrap();
        ctl_from_child("stop");
        assert_eq!(&pages.read(0).unwrap()[..4], b"kept");
    });
    child.finish();
}
