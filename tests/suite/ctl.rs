//! `ctl`: exit codes, output and JSON. Stopping, settings and `spawn` have modules of their own.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::harness::*;

#[test]
fn status_tells_running_from_stopped_from_absent() {
    let sandbox = Sandbox::new();
    sandbox.ctl("status").exits_with(4);
    assert_eq!(sandbox.ctl("status --json").exits_with(4).json()["pid"], json!(null));
    let started = sandbox.ctl("start -B 4").succeeds().text();
    let pid = format!("pid {}", sandbox.status().pid);
    assert_mentions(&started, &[&pid]);
    assert_mentions(&sandbox.ctl("status").succeeds().text(), &["running", &pid, "4 frames"]);
    assert_eq!(sandbox.data_dir().metadata().unwrap().permissions().mode() & 0o777, 0o700);
    sandbox.ctl("stop").succeeds();
    sandbox.ctl("status").exits_with(3);
    assert_eq!(sandbox.ctl("status --json").exits_with(3).json()["backends"], json!([]));
}

#[test]
fn status_lists_backends_with_their_pins() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 2);
    let _held = (pages.pin(0).unwrap(), pages.exclusive(1).unwrap());
    let status = sandbox.ctl("status --json").succeeds().json();
    assert!(is_alive(status["pid"].as_u64().unwrap() as u32));
    let backends = status["backends"].as_array().unwrap();
    let client = backends.iter().find(|backend| backend["kind"] == "client").unwrap();
    assert_eq!((&client["pid"], &client["pins"]), (&json!(std::process::id()), &json!(2)));
}

#[test]
fn stats_count_exactly_and_a_checkpoint_cleans() {
    let sandbox = Sandbox::running("-B 4 -c trickle_write_batch_size=0");
    let pages = sandbox.relation("pages", 6);
    for block in [0, 1, 2, 3, 4, 5, 5, 5] {
        drop(pages.read(block).unwrap());
    }
    pages.write_at(5 * 8192, b"dirty").unwrap();
    drop(pages);
    let stats = sandbox.ctl("stats --json").succeeds().json();
    let expected = json!({
        "name": "default", "policy": "yaclock", "nbuffers": 4,
        "hits": 3, "reads": 6, "evictions": 2, "dirty": 1,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&stats["pools"][0][field], value, "{field}");
    }
    assert_mentions(&sandbox.ctl("stats").succeeds().text(), &["yaclock", "33.3%"]);

    sandbox.ctl("checkpoint").succeeds();
    assert_eq!(sandbox.pool().dirty, 0);
    assert_eq!(&sandbox.read("data/pages")[5 * 8192..][..5], b"dirty");
}

#[test]
fn check_lists_what_is_broken() {
    let sandbox = Sandbox::running("-B 4 -c trickle_write_batch_size=0");
    sandbox.ctl("check").succeeds();
    with_segment(&sandbox.cluster(), |segment| {
        segment.frames().nth(2).unwrap().1.dirty.store(1, SeqCst);
    });
    assert_mentions(&sandbox.ctl("check").exits_with(1).text(), &["frame 2"]);
}

#[test]
fn commands_that_need_a_daemon_say_how_to_get_one() {
    let sandbox = Sandbox::new();
    for _ in ["with no data directory", "after a stop"] {
        for command in ["stats", "stats --json", "checkpoint", "check", "reload", "spawn true"] {
            assert_eq!(sandbox.ctl(command).fails(1, &["ctl start"]).text(), "");
        }
        sandbox.pagepool("get x").fails(1, &["ctl start"]);
        assert_fails!(pagepool::connect(sandbox.data_dir()), pagepool::Error::NotRunning { .. });
        sandbox.ctl("stop").succeeds();
        sandbox.start("-B 4");
        sandbox.ctl("stop").succeeds();
    }
}

#[test]
fn wrong_usage_exits_with_2() {
    let sandbox = Sandbox::new();
    sandbox.ctl("strat").fails(2, &["strat", "start"]);
    sandbox.ctl("stop -m gently").fails(2, &["smart", "fast", "immediate"]);
    sandbox.ctl("start -B many").fails(2, &["many"]);
    sandbox.ctl("spawn -n 0 true").fails(2, &["4096"]);
    sandbox.ctl("status").arg("--\x1b[2J").fails(2, &[]);
    sandbox.pagepool("put").fails(2, &["NAME"]);
    assert_mentions(&sandbox.ctl("").exits_with(2).stderr, &["Usage"]);
    assert_mentions(&sandbox.ctl("--help").succeeds().text(), &["checkpoint"]);
    assert_mentions(&sandbox.pagepool("--version").succeeds().text(), &[env!("CARGO_PKG_VERSION")]);
}

#[test]
fn a_restart_keeps_the_data_and_the_flags_not_given_anew() {
    let sandbox = Sandbox::new();
    sandbox.ctl("restart -B 4 -c page_size=4kB").succeeds();
    let first = sandbox.status().pid;
    sandbox.pagepool("put kept").input("text").succeeds();
    sandbox.ctl("restart -B 6").succeeds();
    let status = sandbox.status();
    assert!(status.pid != first && !is_alive(first));
    assert_eq!((status.frames, status.settings["page_size"].as_str()), (6, "4kB"));
    assert_eq!(sandbox.pagepool("get kept").succeeds().text(), "text");
}

#[test]
fn the_data_directory_is_the_flag_then_the_variable_then_the_xdg_data_home() {
    let sandbox = Sandbox::new();
    let dir = |status: Invocation| status.exits_with(4).json()["data_dir"].clone();
    let status = || sandbox.ctl("status --json");
    assert_eq!(dir(status().arg("-D").arg(sandbox.path("flag"))), json!(sandbox.path("flag")));
    assert_eq!(dir(status()), json!(sandbox.data_dir()));
    let unset = || status().without_env("PAGEPOOL_DATA");
    let xdg = unset().env("XDG_DATA_HOME", sandbox.path("xdg"));
    assert_eq!(dir(xdg), json!(sandbox.path("xdg/pagepool")));
    assert_eq!(dir(unset()), json!(sandbox.path("home/.local/share/pagepool")));
}
