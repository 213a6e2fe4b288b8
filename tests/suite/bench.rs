//! `pagepool bench` and `demo` run, report and clean up. No test here judges speed.

use crate::harness::*;

#[test]
fn the_json_figures_agree_with_each_other() {
    let sandbox = Sandbox::new();
    let bench = sandbox.pagepool("bench hit --pages 32 --backends 2 --seconds 0.05 --json");
    let report = bench.succeeds().json();
    let figure = |name: &str| report[name].as_f64().unwrap();
    assert_eq!((figure("pages"), figure("backends"), figure("hit_ratio")), (32.0, 2.0, 1.0));
    assert!(
        (figure("ops_per_second") * figure("seconds") / figure("operations") - 1.0).abs() < 1e-6
    );
    let busy_seconds = figure("ns_per_op") * figure("operations") / 1e9;
    assert!((2.0 * 0.049..=2.0 * figure("seconds")).contains(&busy_seconds), "{report}");
    assert_eq!((sandbox.list("tmp"), sandbox.processes()), (vec![], vec![]));
}

#[test]
fn a_pool_that_is_too_small_shows_in_the_hit_ratio() {
    let bench = "bench hit --pages 64 --frames 16 --policy clock --seconds 0.02 --json";
    let sandbox = Sandbox::new();
    let outcome = sandbox.pagepool(bench).succeeds();
    assert_mentions(&outcome.stderr, &["misses too"]);
    let ratio = outcome.json()["hit_ratio"].as_f64().unwrap();
    assert!((0.2..0.3).contains(&ratio), "a quarter of the pages fit, but {ratio} hit");
}

#[test]
fn a_killed_run_leaves_nothing_in_a_users_daemon() {
    let sandbox = Sandbox::running("-B 16");
    let before = sandbox.list("data");
    let mut bench = sandbox.pagepool("bench hit -D data --pages 8 --seconds 600").spawn();
    wait_until("it measures", || sandbox.pool().hits > 10_000);
    bench.kill();
    wait_until("its relation is gone", || sandbox.list("data") == before);
    wait_until("its backends are gone", || sandbox.status().workers.is_empty());
    sandbox.assert_sound();
}

#[test]
fn the_demo_verifies_its_file() {
    let sandbox = Sandbox::new();
    let report = sandbox.pagepool("demo --frames 16 --backends 2").succeeds().text();
    assert_mentions(&report, &["Verified", "evictions"]);
    assert_eq!((sandbox.list("tmp"), sandbox.processes()), (vec![], vec![]));
}
