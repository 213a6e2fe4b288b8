//! `ctl trace` and `ctl advise`.

use pagepool::Relation;
use pagepool_admin::Statistics;
use serde_json::Value;

use crate::harness::*;
use crate::sim::shared_traces;

/// A command of `ctl` that is recording.
struct Recording(Process);

impl Recording {
    fn start(sandbox: &Sandbox, words: &str) -> Self {
        let output = std::fs::File::create(sandbox.path("summary")).unwrap();
        let process =
            sandbox.ctl(&format!("{words} --seconds 3600 --json")).output_to(output).spawn();
        wait_until("it records", || process.errors().contains("recording"));
        Self(process)
    }

    fn finish(mut self, sandbox: &Sandbox) -> Value {
        signal(self.0.pid(), Signal::SIGINT);
        assert!(self.0.wait().success());
        serde_json::from_slice(&sandbox.read("summary")).unwrap()
    }
}

fn blocks_in(trace: &[u8]) -> Vec<u32> {
    let keys = str::from_utf8(trace).unwrap().lines().filter(|line| !line.starts_with("# "));
    keys.map(|key| key.parse::<u64>().unwrap() as u32).collect()
}

fn skewed(requests: usize, pages: u32) -> Vec<u32> {
    let mut random = fastrand::Rng::with_seed(1);
    Vec::from_iter((0..requests).map(|_| (random.f64().powi(4) * f64::from(pages)) as u32))
}

fn read_all(relation: &Relation, blocks: &[u32]) {
    blocks.iter().for_each(|&block| drop(relation.read(block).unwrap()));
}

fn is_traced(sandbox: &Sandbox) -> bool {
    with_segment(&sandbox.cluster(), |segment| segment.slots.iter().any(|slot| slot.is_traced()))
}

#[test]
fn a_trace_has_every_access_in_order_and_simulates_to_the_real_misses() {
    let sandbox = Sandbox::running("-B 32");
    let backends = [sandbox.connect(), sandbox.connect()];
    let relations = backends.each_ref().map(|backend| backend.create("pages").unwrap());
    relations[0].extend(200).unwrap();
    let (blocks, compressed) =
        (skewed(5000, 200), Recording::start(&sandbox, "trace -o trace.zst"));
    for (turn, &block) in blocks.iter().enumerate() {
        let pages = &relations[turn % 2];
        match turn % 5 {
            0 => drop(pages.pin(block).unwrap().share().unwrap()),
            1 => pages.write_at(u64::from(block) * 8192, b"x").unwrap(),
            2 => pages.copy_from_page(block, 0, &mut [0]).unwrap(),
            _ => drop(pages.read(block).unwrap()),
        }
    }
    let summary = compressed.finish(&sandbox);
    assert_eq!((&summary["records"], &summary["dropped"]), (&5000.into(), &0.into()));
    assert_eq!(blocks_in(&zstd::decode_all(&sandbox.read("trace.zst")[..]).unwrap()), blocks);
    let simulated =
        sandbox.pagepool("sim trace.zst --policy yaclock --frames 32 --json").succeeds().json();
    assert_eq!(simulated[0]["misses"], sandbox.pool().reads);
    assert!(!is_traced(&sandbox));
}

#[test]
fn adaptive_misses_with_two_backends_as_it_does_on_their_trace() {
    let sandbox = Sandbox::running("-B 300 -c buffer_pool_algorithm=adaptive");
    let _relations = ["scanned", "probed"].map(|name| sandbox.relation(name, 3000));
    let (recording, before) = (Recording::start(&sandbox, "trace -o trace"), sandbox.pool().reads);
    let scans = Vec::from_iter((0..60_000).map(|step| step % 700));
    std::thread::scope(|scope| {
        for (name, blocks) in [("scanned", scans), ("probed", skewed(60_000, 3000))] {
            let dir = sandbox.data_dir();
            scope.spawn(move || {
                read_all(&pagepool::connect(dir).unwrap().open(name).unwrap(), &blocks)
            });
        }
    });
    assert_eq!(recording.finish(&sandbox)["records"], 120_000);
    let live = (sandbox.pool().reads - before) as f64;
    let simulated =
        sandbox.pagepool("sim trace --policy adaptive --frames 300 --json").succeeds().json();
    let points = (live - simulated[0]["misses"].as_f64().unwrap()).abs() / 1200.0;
    println!("{points:.3} points apart");
    assert!(points <= 1.0);
}

#[test]
fn a_sample_has_all_of_some_pages_and_none_of_the_others() {
    let sandbox = Sandbox::running("-B 1000 -c page_size=4kB");
    let (pages, recording) = (
        sandbox.relation("pages", 1000),
        Recording::start(&sandbox, "trace --sample 10% -o trace"),
    );
    let all = Vec::from_iter(0..1000);
    (0..3).for_each(|_| read_all(&pages, &all));
    recording.finish(&sandbox);
    let blocks = blocks_in(&sandbox.read("trace"));
    assert!((3 * 60..3 * 140).contains(&blocks.len()), "{}", blocks.len());
    assert_eq!(blocks, blocks[..blocks.len() / 3].repeat(3));
    sandbox.ctl("trace --sample 0 -o trace").fails(2, &["1%"]);
    sandbox.ctl("trace --pool none -o trace").fails(2, &["no pool"]);
    assert_eq!(blocks_in(&sandbox.read("trace")), blocks);
}

#[test]
fn a_stopped_recorder_blocks_nobody_and_counts_what_it_missed() {
    const ACCESSES: u64 = 2_200_000;
    let sandbox = Sandbox::running("-B 4");
    let (pages, recording) =
        (sandbox.relation("pages", 1), Recording::start(&sandbox, "trace -o /dev/null"));
    recording.0.freeze();
    (0..ACCESSES).for_each(|_| drop(pages.read(0).unwrap()));
    recording.0.thaw();
    let summary = recording.finish(&sandbox);
    let [records, dropped] = ["records", "dropped"].map(|field| summary[field].as_u64().unwrap());
    assert!(dropped > 0 && records + dropped == ACCESSES, "{summary}");
}

#[test]
fn killed_recorders_leave_tracing_off_and_room_for_others() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 1);
    let mut recordings = [(); 4].map(|()| Recording::start(&sandbox, "trace -o /dev/null"));
    sandbox.ctl("advise").fails(1, &["running already"]);
    read_all(&pages, &[0]);
    for recording in &mut recordings {
        assert!(is_traced(&sandbox));
        recording.0.kill();
        sandbox.cluster().reap_dead();
    }
    wait_until("tracing is off", || !is_traced(&sandbox));
    let recording = Recording::start(&sandbox, "trace -o trace");
    read_all(&pages, &[0, 0]);
    assert_eq!(recording.finish(&sandbox)["records"], 2);
}

/// Sends `blocks` through a new pool, and gives its hit ratio and the advice of `command`, if any.
fn run(blocks: &[u32], frames: u64, command: Option<&str>) -> (f64, Option<Value>) {
    let sandbox = Sandbox::running(&format!("-B {frames} -c page_size=4kB"));
    let pages = sandbox.relation("pages", blocks.iter().max().unwrap() + 1);
    let recording = command.map(|command| Recording::start(&sandbox, command));
    read_all(&pages, blocks);
    let advice = recording.map(|recording| recording.finish(&sandbox)["pools"][0].take());
    (sandbox.pool().hits as f64 / blocks.len() as f64, advice)
}

fn assert_predicts(blocks: &[u32], frames: u64, flags: &str) {
    let advice = run(blocks, frames, Some(&format!("advise --policy yaclock {flags}"))).1.unwrap();
    for size in [frames / 2, frames * 2] {
        let prediction =
            advice["predictions"].as_array().unwrap().iter().find(|it| it["frames"] == size);
        let (predicted, real) =
            (prediction.unwrap()["hit_ratio"].as_f64().unwrap(), run(blocks, size, None).0);
        assert!((predicted - real).abs() < 0.02, "at {size} frames: {predicted} against {real}");
    }
}

#[test]
fn advice_from_a_sample_predicts_half_and_twice_the_size() {
    assert_predicts(&skewed(150_000, 20_000), 2000, "--sample 25%");
}

#[test]
fn nothing_is_advised_from_a_thin_sample_or_that_would_fail() {
    let looped = Vec::from_iter(0..100).repeat(20);
    let thin = run(&looped, 64, Some("advise --sample 10%")).1.unwrap();
    assert!(thin["is_too_short"] == true && thin["best_size"].is_null(), "{thin}");
    let advice = run(&looped, 64, Some("advise --policy keep")).1.unwrap();
    assert!(advice["best_policy"].is_null() && !advice["best_size"].is_null(), "{advice}");
}

#[test]
fn advice_predicts_postgresqls_traces() {
    let Some(traces) = shared_traces("advice on PostgreSQL's traces") else { return };
    for (name, frames) in [("pg-analytics", 1574), ("pg-tpcb", 820), ("pg-zipf", 3452)] {
        let file = std::fs::File::open(traces.join(format!("{name}.txt.zst"))).unwrap();
        assert_predicts(&blocks_in(&zstd::decode_all(file).unwrap()), frames, "");
    }
}

#[test]
fn the_advised_commands_work_whatever_a_pool_is_called() {
    const NAME: &str = r#"it's "$(odd)""#;
    let sandbox = Sandbox::running("-B 640 -c buffer_pool_algorithm=lru -c autoprewarm=off");
    let quoted = NAME.replace('"', "\"\"");
    let (pool, option) = (format!("\"{quoted}\""), NAME.replace('\'', "''"));
    let set_up = format!(
        "CREATE BUFFER POOL {pool} HANDLER lru SIZE '512kB'; CREATE TABLE loop WITH (buffer_pool = '{option}')"
    );
    sandbox.ctl("sql").arg(set_up).succeeds();
    assert_mentions(&sandbox.ctl("advise --seconds 0.01").succeeds().text(), &["no accesses"]);
    let (looped, few) = (sandbox.relation("loop", 100), sandbox.relation("few", 10));
    let recording = Recording::start(&sandbox, "advise --policy mru");
    read_all(&looped, &Vec::from_iter(0..100).repeat(50));
    read_all(&few, &skewed(5000, 10));
    let advice = recording.finish(&sandbox);
    drop((looped, few));

    let (default, named) = (&advice["pools"][0], &advice["pools"][1]);
    assert!(default["best_policy"].is_null(), "{default}");
    for change in [&named["best_policy"], &named["best_size"], &default["best_size"]] {
        let script = format!("ctl() {{ \"$0\" \"$@\"; }}; {}", change["command"].as_str().unwrap());
        sandbox.program("sh").arg("-c").arg(script).arg(env!("CARGO_BIN_EXE_test-ctl")).succeeds();
    }
    let pools = sandbox.cluster().stats().pools;
    assert_eq!(
        (pools[1].name.as_str(), pools[1].policy.as_str(), pools[1].nbuffers),
        (NAME, "mru", 128)
    );
    assert_eq!(pools[0].nbuffers + pools[1].nbuffers, 576 / 4 + 64);
}
