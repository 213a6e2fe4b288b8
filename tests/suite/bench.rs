//! `pagepool bench` and `demo` run, report and clean up. No test here judges speed.

use crate::harness::*;
use pagepool_engine::pools::segment_size;
use pagepool_shmem::Geometry;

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

#[test]
fn each_timed_loop_does_what_it_says() {
    let sandbox = Sandbox::new();
    let file = sandbox.write("file", random_bytes(1, 64 * 8192));
    let hit_ratio = |flags: &str| {
        let report =
            sandbox.pagepool(&format!("bench {flags} --seconds 0.01 --json")).succeeds().json();
        assert!(report["ns_per_op"].as_f64() > Some(0.0));
        report["hit_ratio"].as_f64().unwrap()
    };
    assert_eq!(["hit --dependent", "write", "write --whole-page"].map(hit_ratio), [1.0; 3]);
    assert!((0.03..0.1).contains(&hit_ratio("miss --pages 1024")));
    assert!(hit_ratio("scan --file file --frames 8") < 0.15);
    sandbox.pagepool("bench write --file file").fails(2, &["only read"]);
    assert!(std::fs::read(file).unwrap() == random_bytes(1, 64 * 8192));
}

#[test]
fn tpcb_has_the_sizes_of_pgbench_and_its_balances_agree() {
    let sandbox = Sandbox::new();
    let outcome = sandbox.pagepool("bench tpcb -s 4 -c 4 -T 0.2 --json").succeeds();
    let report = outcome.json();
    assert_eq!((&report["account_pages"], &report["index_pages"]), (&6558.into(), &1099.into()));
    assert!(report["transactions"].as_u64() > Some(0), "{report}");
    assert_mentions(&outcome.stderr, &["progress:", "tps"]);
}

#[test]
fn the_trickle_benchmark_has_only_dirty_victims_without_the_writer() {
    let report =
        Sandbox::new().pagepool("bench trickle --pages 256 --seconds 0.1 --json").succeeds().json();
    assert!(
        report["without_writer"].as_f64() > Some(0.99) && report["with_writer"].is_f64(),
        "{report}"
    );
}

#[test]
fn a_pool_of_a_gigabyte_needs_under_seven_percent_more() {
    let sandbox = Sandbox::new();
    sandbox.ctl("start -B 16").succeeds();
    let shown = sandbox.status().settings;
    let number = |name: &str| shown[name].parse().unwrap();
    let (max_backends, max_relations, batch_pages) =
        (number("max_backends"), number("max_relations"), number("batch_pages"));
    let geometry =
        Geometry { frames: 1 << 17, page_size: 8192, max_backends, max_relations, batch_pages };
    let bytes = segment_size(&geometry, &Default::default()).unwrap();
    assert!(bytes < (107 << 30) / 100, "{bytes}");
}
