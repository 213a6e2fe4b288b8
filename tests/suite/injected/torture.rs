//! Short runs of `pagepool torture`, and of the benchmark that kills.

use crate::harness::{Sandbox, policies};

#[test]
fn torture_finds_no_violation_under_any_policy() {
    for policy in policies() {
        let sandbox = Sandbox::new();
        let report = sandbox
            .pagepool(&format!("torture --kills 200 --seed 1 --policy {policy} --json"))
            .succeeds()
            .json();
        assert_eq!((&report["kills"], &report["violations"]), (&200.into(), &0.into()));
        assert!(report["operations"].as_u64() > Some(1000), "{report}");
        assert!(report["thread_calls"].as_u64() > Some(100), "{report}");
        assert_eq!((sandbox.processes(), sandbox.list("tmp")), (vec![], vec![]));
    }
}

#[test]
fn torture_reports_violations_when_rollback_is_disabled() {
    let sandbox = Sandbox::new();
    sandbox.plan().disable_rollback();
    let report = sandbox.pagepool("torture --kills 5000 --json").exits_with(1).json();
    assert!(report["violations"].as_u64() > Some(0), "{report}");
    assert_eq!((sandbox.processes(), sandbox.list("tmp")), (vec![], vec![]));
}

#[test]
fn torture_in_a_running_daemon_kills_only_its_own_workers_and_leaves_nothing() {
    let sandbox = Sandbox::running("-B 40");
    let (before, daemon) = (sandbox.list("data"), sandbox.status().pid);
    let report = sandbox.pagepool("torture --kills 50 --json -D data").succeeds().json();
    assert_eq!(report["worker_kills"], 50);
    assert_eq!((sandbox.list("data"), sandbox.status().pid), (before, daemon));
    sandbox.assert_sound();
}

#[test]
fn the_recovery_benchmark_times_three_kinds_of_holder() {
    let report =
        Sandbox::new().pagepool("bench recovery --pages 16 --kills 2 --json").succeeds().json();
    let pauses = report.as_array().unwrap();
    assert_eq!(pauses.len(), 3);
    assert!(pauses.iter().all(|pause| pause["median_ms"].as_f64() > Some(0.0)), "{report}");
}
