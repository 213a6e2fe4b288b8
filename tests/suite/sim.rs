//! `pagepool sim`: its counts, sizes and output, and `--live`. `traces` covers its input.

use std::collections::HashMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use nix::sys::stat::Mode;
use serde_json::{Value, json};

use crate::harness::*;

/// The published traces, if they are there.
pub fn shared_traces(test: &str) -> Option<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let data = std::env::var_os("PAGEPOOL_TEST_DATA").unwrap_or("../shared".into());
    let traces = root.join(data).join("traces").canonicalize().ok();
    if traces.is_none() {
        skip(test, "PAGEPOOL_TEST_DATA has no traces");
    }
    traces
}

/// Requests for a skewed choice of pages, with a scan now and then.
fn mixed_trace(requests: u64, pages: u64) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut page = |time: u64| {
        let bound = random.u64(1..=pages);
        if time % 1000 < 150 { time % pages } else { random.u64(..bound) }
    };
    (0..requests).map(|time| format!("{}\n", page(time) * 7919)).collect()
}

fn field(results: &Value, name: &str) -> Vec<Value> {
    results.as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

#[test]
fn every_output_format_gives_the_textbook_optimum() {
    let sandbox = Sandbox::new();
    let sim = |flags: &str| {
        let words = format!("sim - --policy belady --frames 3,4 {flags}");
        sandbox.pagepool(&words).input("1\n2\n3\n4\n1\n2\n5\n1\n2\n3\n4\n5\n")
    };
    let expected = json!([
        {"policy": "belady", "frames": 3, "requests": 12, "misses": 7},
        {"policy": "belady", "frames": 4, "requests": 12, "misses": 6},
    ]);
    assert_eq!(sim("--json").succeeds().json(), expected);
    let csv = "policy,frames,requests,misses\nbelady,3,12,7\nbelady,4,12,6\n";
    assert_eq!(sim("--csv").succeeds().text(), csv);
    assert_mentions(&sim("").succeeds().text(), &["requests 12, pages 5", "58.33%", "50.00%"]);
    assert_eq!(sim("").output_closed().succeeds().stderr, "");
}

#[test]
fn sizes_take_units_and_flags_have_defaults() {
    let sandbox = Sandbox::new();
    let trace = String::from_iter((0..100).map(|page| format!("{page}\n")));
    let sim = |flags: &str| sandbox.pagepool(&format!("sim - --json {flags}")).input(&trace);
    let frames = |flags: &str| field(&sim(flags).succeeds().json(), "frames");
    assert_eq!(frames("--policy clock --frames 7,1mb,29%,0.1%,7"), [7, 128, 29, 1]);
    assert_eq!(frames("--policy clock --frames 1MiB --page-size 4kB"), [256]);
    assert_eq!(frames("--policy CLOCK"), [1, 10, 30]);
    assert_eq!(field(&sim("--frames 4").succeeds().json(), "policy"), policies());
    let all = field(&sim("--frames 4 --policy all").succeeds().json(), "policy");
    assert_eq!(all, [policies(), vec!["belady"]].concat());

    sim("--policy best").fails(2, &["yaclock", "belady"]);
    sim("--policy belady --live").fails(2, &["--live"]);
    sim("--frames 10k").fails(2, &["frames or bytes"]);
    for size in ["0", "1kB", "101%", "nan%", "many", "99999999999"] {
        sim(&format!("--frames {size}")).fails(2, &["--frames"]);
    }
}

#[test]
fn a_pipe_is_read_twice_for_a_percentage() {
    let sandbox = Sandbox::new();
    let (pipe, trace) = (sandbox.path("pipe"), mixed_trace(5000, 300));
    nix::unistd::mkfifo(&pipe, Mode::S_IRWXU).unwrap();
    let from_file = sandbox.pagepool("sim - --json").input(&trace).succeeds().json();
    let command = sandbox.pagepool("sim --json").arg(&pipe);
    std::thread::spawn(move || fs::write(pipe, trace));
    assert_eq!(command.succeeds().json(), from_file);
}

#[test]
fn a_trace_ten_times_as_long_takes_no_more_memory() {
    let sandbox = Sandbox::new();
    let pipe = sandbox.path("pipe");
    nix::unistd::mkfifo(&pipe, Mode::S_IRWXU).unwrap();
    let command = sandbox.pagepool("sim --policy yaclock,clock --frames 500").arg(&pipe);
    let mut sim = command.env("RAYON_NUM_THREADS", "2").spawn();
    let mut pipe = fs::File::create(pipe).unwrap();
    let trace = mixed_trace(500_000, 5000);
    let mut peak_kb_after = |copies| {
        (0..copies).for_each(|_| pipe.write_all(trace.as_bytes()).unwrap());
        let status = fs::read_to_string(format!("/proc/{}/status", sim.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    let (short, long) = (peak_kb_after(1), peak_kb_after(9));
    // Chunks in flight come to 1 MB. Keeping one byte a request would add 4 MB.
    assert!(long < short + 2048, "{short} kB grew to {long} kB");
    drop(pipe);
    assert!(sim.wait().success());
}

#[test]
fn a_live_pool_misses_as_the_simulator_does() {
    let sandbox = Sandbox::new();
    let trace = mixed_trace(20_000, 1500);
    let sim = |flags: &str| {
        let words = format!("sim - --json --frames 1,16,400 {flags}");
        sandbox.pagepool(&words).input(&trace).succeeds().json()
    };
    for policy in policies() {
        assert_eq!(sim(&format!("--policy {policy} --live")), sim(&format!("--policy {policy}")));
    }
    assert_eq!((sandbox.list("tmp"), sandbox.processes()), (vec![], vec![]));
}

#[test]
fn a_live_run_can_use_a_running_daemon() {
    let sandbox = Sandbox::running("-B 32");
    let trace = mixed_trace(3000, 200);
    let sim = |flags: &str| sandbox.pagepool(&format!("sim - --json {flags}")).input(&trace);
    let live = sim("--live -D").arg(sandbox.data_dir()).succeeds().json();
    assert_eq!(live, sim("--policy yaclock --frames 32").succeeds().json());
    assert_eq!(live[0]["misses"], sandbox.pool().reads);
    sim("--live --frames 8 -D").arg(sandbox.data_dir()).fails(2, &["contradicts"]);
}

#[test]
fn every_policy_gives_the_reference_counts() {
    let Some(traces) = shared_traces("the reference counts") else { return };
    let reference = fs::read_to_string(traces.join("reference.tsv")).unwrap();
    let mut lines = reference.lines().map(|line| line.split('\t'));
    let header = lines.next().unwrap();
    let rows: Vec<HashMap<_, _>> = lines.map(|cells| header.clone().zip(cells).collect()).collect();
    assert_eq!(rows.len(), 60);
    let column = |policy| if policy == "recycle" { "osic" } else { policy };
    let mut checked = [policies(), vec!["belady"]].concat();
    checked.retain(|&policy| policy == "adaptive" || rows[0].contains_key(column(policy)));

    let sandbox = Sandbox::new();
    let (mut wrong, mut gains) = (Vec::new(), Vec::new());
    for rows in rows.chunk_by(|one, other| one["trace"] == other["trace"]) {
        let trace = rows[0]["trace"];
        let sizes = Vec::from_iter(rows.iter().map(|row| row["frames"])).join(",");
        let words = format!("sim --json --policy {} --frames {sizes}", checked.join(","));
        let file = traces.join(format!("{trace}.txt.zst"));
        let results = sandbox.pagepool(&words).arg(file).succeeds().json();
        let mut results = results.as_array().unwrap().iter();
        for &policy in &checked {
            for row in rows {
                let result = results.next().unwrap();
                let listed = |name: &str| row[name].parse::<f64>().unwrap();
                assert_eq!(result["policy"], policy);
                assert_eq!(result["frames"], listed("frames"));
                assert_eq!(result["requests"], listed("requests"));
                let misses = result["misses"].as_f64().unwrap();
                if policy == "adaptive" {
                    gains.push(100.0 * (1.0 - misses / listed("clock")));
                    continue;
                }
                let expected = listed(column(policy));
                let tolerance = if policy == "lirs" { expected / 100.0 } else { 0.0 };
                if (misses - expected).abs() > tolerance {
                    let frames = row["frames"];
                    wrong.push(format!("{policy}, {trace}, {frames}: {misses}, not {expected}"));
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    if checked.contains(&"adaptive") {
        let mean = gains.iter().sum::<f64>() / gains.len() as f64;
        let holds = mean >= 12.0 && gains.iter().all(|&gain| gain >= -2.0);
        assert!(holds, "adaptive gains {mean:.2} on the mean of {gains:.1?}");
    }
}

#[test]
fn adaptive_loses_little_to_clock_after_an_abrupt_change() {
    let Some(traces) = shared_traces("the change of workload") else { return };
    let text = |name: &str| {
        let file = fs::File::open(traces.join(format!("{name}.txt.zst"))).unwrap();
        String::from_utf8(zstd::decode_all(file).unwrap()).unwrap()
    };
    // The second workload has pages of its own.
    let moved = |line: &str| format!("{}\n", line.parse::<u64>().unwrap() + (1 << 31));
    let sandbox = Sandbox::new();
    sandbox.write("first", text("pg-zipf"));
    sandbox.write(
        "both",
        text("pg-zipf") + &String::from_iter(text("lirs-sprite").lines().map(moved)),
    );
    for frames in [707, 2122] {
        let misses = |policy: &str, trace: &str| {
            let words = format!("sim {trace} --policy {policy} --frames {frames} --json");
            sandbox.pagepool(&words).succeeds().json()[0]["misses"].as_f64().unwrap()
        };
        let [ours, clock] =
            ["adaptive", "clock"].map(|it| misses(it, "both") - misses(it, "first"));
        println!("{frames} frames: {ours} misses against {clock}");
        assert!(ours <= 1.03 * clock);
    }
}

#[test]
fn adaptive_learns_from_the_real_numbers_of_a_trace() {
    // Each page is rarely used, so only its neighbours can show that it is in one of the hot extents.
    let mut random = fastrand::Rng::with_seed(1);
    let mut block = || if random.bool() { random.u64(..2048) } else { random.u64(..1 << 20) };
    let blocks = Vec::from_iter((0..20_000).map(|_| block()));
    let sandbox = Sandbox::new();
    let misses = |line: fn(u64) -> String, flags: &str| {
        sandbox.write("trace", String::from_iter(blocks.iter().map(|&block| line(block))));
        let words = format!("sim trace --policy adaptive --frames 1500 --json {flags}");
        sandbox.pagepool(&words).succeeds().json()[0]["misses"].as_f64().unwrap()
    };
    let scrambled = misses(|block| format!("{}\n", block * 1_000_003 % (1 << 31)), "");
    let real = misses(|block| format!("{block}\n"), "");
    let in_columns = misses(|block| format!("orders,{block}\n"), "--column 1,2");
    assert!(real.max(in_columns) < 0.99 * scrambled, "{real}, {in_columns}, {scrambled}");
    assert_eq!(misses(|block| format!("{block}\n"), "--live"), real);
}
