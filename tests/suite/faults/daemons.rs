//! Daemons that are killed, raced or robbed of their files.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::death::{half_done_writer, kill_daemon};
use crate::harness::*;

#[test]
fn a_busy_and_a_stopped_client_lose_nothing_to_a_killed_daemon() {
    let sandbox = Sandbox::running("-B 8");
    let mut stopped = half_done_writer(&sandbox);
    stopped.freeze();
    let counter = sandbox.relation("counter", 1);
    let count = || u64::from_le_bytes(counter.read(0).unwrap()[..8].try_into().unwrap());
    let mut busy = sandbox.child(|parent| {
        let counter = parent.connect().open("counter").unwrap();
        let mut commits = 0_u64;
        while !fs::exists("enough").unwrap() {
            let mut page = counter.exclusive(0).unwrap();
            let next = u64::from_le_bytes(page[..8].try_into().unwrap()) + 1;
            page.update(|bytes| bytes[..8].copy_from_slice(&next.to_le_bytes())).unwrap();
            commits += 1;
        }
        parent.send(commits);
    });
    let await_progress = || {
        let before = count();
        wait_until("the busy client commits", || count() > before);
    };
    await_progress();
    let segment = sandbox.segment_file().unwrap();
    kill_daemon(&sandbox);
    wait_until("only the two clients are left", || sandbox.processes().len() == 2);
    await_progress();
    // Another size would need a second segment.
    sandbox.ctl("start -B 9").fails(1, &["still use", &stopped.pid().to_string()]);
    sandbox.start("-B 8");
    assert_eq!(sandbox.segment_file(), Some(segment));
    await_progress();
    stopped.thaw();
    stopped.finish();
    sandbox.write("enough", "");
    let commits: u64 = busy.receive();
    busy.finish();
    sandbox.assert_sound();
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/counter")[..8], commits.to_le_bytes());
    assert_same_bytes(&sandbox.read("data/pages"), &[2; 2 * 8192], "the file");
}

#[test]
fn a_worker_that_outlives_the_daemon_holds_nothing_of_it() {
    let sandbox = Sandbox::running("-B 4");
    let spawn = sandbox.ctl("spawn -- sh -c").arg("trap '' TERM; exec sleep 600");
    let worker: u32 = spawn.succeeds().text().trim().parse().unwrap();
    let about = |file: &str| fs::read_to_string(format!("/proc/{worker}/{file}")).unwrap();
    wait_until("it sleeps", || about("comm") == "sleep\n" && is_asleep(worker));
    kill_daemon(&sandbox);
    let descriptors = || fs::read_dir(format!("/proc/{worker}/fd")).unwrap().count();
    wait_until("it has only the standard descriptors", || descriptors() == 3);
    assert!(!about("maps").contains("pagepool."));
    // Another size needs the daemon's lock and every slot's to be free.
    sandbox.start("-B 5");
    assert!(is_alive(worker));
}

#[test]
fn a_pid_file_that_names_a_stranger_is_ignored() {
    let sandbox = Sandbox::running("-B 4");
    kill_daemon(&sandbox);
    let mut stranger = sandbox.child(|parent| parent.pause("alive"));
    stranger.reach("alive");
    sandbox.write("data/pagepool.pid", format!("{}\n", stranger.pid()));
    sandbox.ctl("status").exits_with(3);
    sandbox.ctl("stop").succeeds();
    sandbox.start("-B 4");
    assert_eq!(sandbox.read("data/pagepool.pid"), format!("{}\n", sandbox.status().pid).as_bytes());
    stranger.finish();
}

#[test]
fn a_daemon_outlasts_the_names_of_its_segment_and_socket() {
    let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER}"));
    let pages = sandbox.relation("pages", 0);
    pages.write_at(0, b"before").unwrap();
    let (daemon, socket) = (sandbox.status().pid, sandbox.path("data/pagepool.sock"));
    fs::remove_file(sandbox.segment_file().unwrap()).unwrap();
    fs::remove_file(&socket).unwrap();
    sandbox.ctl("start -B 4").fails(1, &["already running"]);
    pages.write_at(6, b" after").unwrap();
    assert_eq!(sandbox.pagepool("get pages").succeeds().text(), "before after");
    assert_eq!((sandbox.status().pid, sandbox.pool().dirty), (daemon, 1));
    fs::remove_file(&socket).unwrap();
    sandbox.ctl("stop").succeeds();
    assert!(!is_alive(daemon));
    assert_eq!(sandbox.read("data/pages"), b"before after");
}

#[test]
fn no_second_segment_starts_beside_a_nameless_one_with_clients() {
    let sandbox = Sandbox::running("-B 4");
    let mut client = half_done_writer(&sandbox);
    fs::remove_file(sandbox.segment_file().unwrap()).unwrap();
    kill_daemon(&sandbox);
    sandbox.ctl("start -B 4").fails(1, &["clients still use"]);
    client.finish();
    assert_mentions(&sandbox.ctl("start -B 4").succeeds().stderr, &["may be lost"]);
}

/// A copy in `backup` that says "older", and a killed daemon whose dirty page says "newer".
fn killed_after_a_backup() -> Sandbox {
    let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER}"));
    sandbox.pagepool("put --sync pages").input("older").succeeds();
    copy_files(&sandbox, "data", "backup");
    sandbox.connect().open("pages").unwrap().write_at(0, b"newer").unwrap();
    kill_daemon(&sandbox);
    wait_until("its children have left", || sandbox.processes().is_empty());
    sandbox
}

fn copy_files(sandbox: &Sandbox, from: &str, to: &str) {
    for name in ["pages", "pagepool.lock"] {
        sandbox.write(&format!("{to}/{name}"), sandbox.read(&format!("{from}/{name}")));
    }
}

#[test]
fn a_copy_put_in_the_directorys_place_gets_no_stale_page() {
    let sandbox = killed_after_a_backup();
    fs::rename(sandbox.data_dir(), sandbox.path("aside")).unwrap();
    copy_files(&sandbox, "backup", "data");
    assert_mentions(&sandbox.ctl("start -B 4").succeeds().stderr, &["left alone"]);
    assert_eq!(sandbox.pagepool("get pages").succeeds().text(), "older");
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages"), b"older");
    sandbox.start("-B 4 -D aside");
    assert_eq!(sandbox.pagepool("get pages -D aside").succeeds().text(), "newer");
}

#[test]
fn a_restore_in_place_is_refused_until_the_segment_is_removed() {
    let sandbox = killed_after_a_backup();
    let name = sandbox.segment_file().unwrap().file_name().unwrap().to_str().unwrap().to_owned();
    let changed = || fs::metadata(sandbox.path("data/pagepool.lock")).unwrap().ctime_nsec();
    let before = changed();
    wait_until("the file system's clock has moved on", || {
        copy_files(&sandbox, "backup", "data");
        changed() != before
    });
    let removal = format!("segments --remove --force {name}");
    sandbox.ctl("start -B 4").fails(1, &["restored", &removal]);
    sandbox.ctl(&removal).succeeds();
    sandbox.start("-B 4");
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages"), b"older");
}

#[test]
fn a_new_size_flushes_the_old_segment_first() {
    let sandbox = killed_after_a_backup();
    let old = sandbox.segment_file().unwrap();
    assert_eq!(sandbox.read("data/pages"), b"older");
    sandbox.start("-B 8");
    assert_eq!(sandbox.read("data/pages"), b"newer");
    assert!(!old.exists() && sandbox.status().frames == 8);
}

#[test]
fn of_twenty_racing_starts_one_wins() {
    let sandbox = Sandbox::new();
    let mut starts = [(); 20].map(|()| sandbox.ctl("start -B 4 -c max_backends=2").spawn());
    let mut codes = starts.each_mut().map(|start| start.wait().code().unwrap());
    codes.sort();
    assert_eq!((codes[0], &codes[1..]), (0, &[1; 19][..]));
    sandbox.ctl("start").fails(1, &["already running"]);
    sandbox.assert_sound();
}
