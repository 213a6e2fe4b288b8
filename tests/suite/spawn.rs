//! Commands that the daemon forks and supervises.

use std::fs;
use std::io::{Read, Write};
use std::net::Shutdown;

use crate::harness::*;

fn pids(spawn: Invocation) -> Vec<u32> {
    spawn.succeeds().text().lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn workers_are_the_daemons_children_and_know_their_number_and_directory() {
    let sandbox = Sandbox::running("-B 4");
    let script = r#"printf %s "$PPID $PAGEPOOL_DATA $PWD" | "$PAGEPOOL" put "w$PAGEPOOL_WORKER""#;
    let spawn = sandbox.ctl("spawn -D data -n 3 --wait -- sh -c").arg(script);
    spawn
        .without_env("PAGEPOOL_DATA")
        .env("PAGEPOOL", env!("CARGO_BIN_EXE_test-pagepool"))
        .succeeds();
    let (data_dir, root) = (sandbox.data_dir(), sandbox.root());
    let expected = format!("{} {} {}", sandbox.status().pid, data_dir.display(), root.display());
    for index in 0..3 {
        assert_eq!(sandbox.pagepool(&format!("get w{index}")).succeeds().text(), expected);
    }
}

#[test]
fn wait_lends_input_and_output_and_reports_failures() {
    let sandbox = Sandbox::running("-B 4");
    assert_eq!(sandbox.ctl("spawn --wait cat").input("through").succeeds().text(), "through");
    let spawn = sandbox.ctl("spawn -n 3 --wait -- sh -c").arg("exit $PAGEPOOL_WORKER");
    spawn.fails(1, &["2 of 3", "worker 1"]);
    sandbox.ctl("spawn -n 2 ./absent").fails(1, &["cannot execute", "./absent"]);
    wait_until("no worker is listed", || sandbox.status().workers.is_empty());
}

#[test]
fn workers_outlive_ctl_hold_nothing_of_the_daemons_and_end_at_a_stop() {
    let sandbox = Sandbox::running("-B 4");
    let workers = pids(sandbox.ctl("spawn -n 2 -- sleep 600"));
    let listed = Vec::from_iter(sandbox.status().workers.iter().filter_map(|worker| worker.pid));
    assert_eq!((listed.len(), &listed), (2, &workers));
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", workers[0])).unwrap().count();
    // The loader has a file open for a moment.
    wait_until("it has only the standard descriptors", || descriptors() == 3);
    sandbox.ctl("stop").succeeds();
    assert!(!workers.into_iter().any(is_alive));
}

#[test]
fn restart_replaces_a_failed_worker() {
    let sandbox = Sandbox::running("-B 4");
    let first = pids(sandbox.ctl("spawn --restart sleep 600"))[0];
    signal(first, Signal::SIGKILL);
    let successor = wait_for("it has a successor", || {
        sandbox.status().workers.pop().filter(|worker| worker.pid.is_some_and(|pid| pid != first))
    });
    assert_eq!(successor.restarts, 1);
}

#[test]
fn a_program_talks_to_spawned_commands_over_their_channels() {
    let sandbox = Sandbox::running("-B 4");
    let mut program = sandbox.child(|parent| {
        let argv = ["sh", "-c", "echo $PAGEPOOL_WORKER $(cat); exit 7"];
        let workers = pagepool_daemon::spawn_command(parent.data_dir(), 2, argv).unwrap();
        for (index, worker) in workers.into_iter().enumerate() {
            let mut answer = String::new();
            worker.channel().write_all(b"hello").unwrap();
            worker.channel().shutdown(Shutdown::Write).unwrap();
            worker.channel().read_to_string(&mut answer).unwrap();
            assert_eq!(answer, format!("{index} hello\n"));
            assert_eq!(worker.wait().unwrap().code(), Some(7));
        }
    });
    program.finish();
}
