//! `pagepool.toml`, `-c`, `ctl reload` and `ctl set`.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

const FILE: &str = "data/pagepool.toml";

#[test]
fn the_command_line_wins_over_the_file_and_the_file_over_defaults() {
    let sandbox = Sandbox::new();
    sandbox.write(FILE, "shared_buffers = \"1 MiB\"\npage_size = \"16kb\"\nmax_backends = 3\n");
    sandbox.ctl("start -c page_size=4kB").succeeds();
    let status = sandbox.status();
    assert_eq!((status.frames, sandbox.connect().page_size()), (256, 4096));
    assert_eq!(status.settings["max_backends"], "3");
    assert_eq!(sandbox.pool().policy, "yaclock");
}

#[test]
fn a_bad_setting_names_itself_and_the_way_out() {
    let sandbox = Sandbox::new();
    for (setting, parts) in [
        ("page_size=5000", &["page_size", "4kB", "64kB"][..]),
        ("max_backends=0", &["max_backends", "1 to 4096"]),
        ("max_backends=99999999999999999999", &["max_backends", "1 to 4096"]),
        ("shared_buffers=lots", &["shared_buffers", "64MB"]),
        ("shared_buffers=16", &["shared_buffers", "add a unit"]),
        ("lock_timeout=-1", &["lock_timeout", "1ms"]),
        ("shared_memory_type=sysv", &["named or memfd"]),
        ("shared_bufers=1MB", &["did you mean shared_buffers?"]),
    ] {
        sandbox.ctl("start -c").arg(setting).fails(2, parts);
        sandbox.pagepool("serve -c").arg(setting).fails(2, parts);
        sandbox.ctl("set").arg(setting).fails(2, parts);
        assert!(!sandbox.data_dir().exists(), "{setting} left a directory");

        sandbox.write("other/pagepool.toml", format!("# mine\n{setting}\n"));
        assert_mentions(&sandbox.ctl("start -D other").fails(1, parts).stderr, &["pagepool.toml"]);
    }
    sandbox.ctl("start -c buffer_pool_algorithm=best").fails(2, &policies());
    sandbox.ctl("start -c page_size").fails(2, &["NAME=VALUE"]);
    sandbox.ctl("start -B 0").fails(2, &["shared_buffers"]);
    assert_eq!(sandbox.processes(), [0; 0]);
}

#[test]
fn the_file_is_read_as_people_save_it() {
    let text = "\u{feff}# Größe\r\n\r\nShared_Buffers = '64 KB'  # small\r\nmax_backends=2";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = text.chars().skip(1).map(|letter| letter as u8).collect();
    for bytes in [text.as_bytes(), &utf16, &latin1] {
        let sandbox = Sandbox::new();
        sandbox.write(FILE, bytes);
        sandbox.ctl("start").succeeds();
        assert_eq!(sandbox.pool().nbuffers, 8);
    }
}

#[test]
fn a_reload_applies_what_it_can_and_says_what_needs_a_restart() {
    let sandbox = Sandbox::new();
    sandbox.write(FILE, "shared_buffers = \"64kB\"\n");
    sandbox.start("");
    sandbox.pagepool("put kept").input("resident").succeeds();
    sandbox.write(FILE, "shared_buffers = \"128kB\"\nbuffer_pool_algorithm = \"clock\"\n");
    let report = sandbox.ctl("reload").succeeds().text();
    assert_mentions(&report, &["from yaclock to clock", "shared_buffers stays 64kB", "restart"]);
    assert_eq!(sandbox.pagepool("get kept").succeeds().text(), "resident");
    let pool = sandbox.pool();
    assert_eq!((pool.policy.as_str(), pool.nbuffers, pool.reads), ("clock", 8, 1));
    sandbox.ctl("restart").succeeds();
    assert_eq!(sandbox.pool().nbuffers, 16);
}

#[test]
fn sighup_reloads() {
    let sandbox = Sandbox::running("-B 4");
    sandbox.write(FILE, "buffer_pool_algorithm = \"clock\"\n");
    signal(sandbox.status().pid, Signal::SIGHUP);
    wait_until("the policy has changed", || sandbox.pool().policy == "clock");
}

#[test]
fn a_broken_file_costs_a_running_daemon_nothing() {
    let sandbox = Sandbox::running("-B 4");
    let before = sandbox.status();
    sandbox.write(FILE, "buffer_pool_algorithm = \"clock\"\nchekpoint_timeout = 5\n");
    sandbox.ctl("reload").fails(1, &["line 2", "did you mean checkpoint_timeout?"]);
    sandbox.ctl("restart").fails(1, &["line 2"]);
    let after = sandbox.status();
    assert_eq!((after.pid, after.settings), (before.pid, before.settings));
    sandbox.ctl("stop").succeeds();
}

#[test]
fn set_reaches_the_file_and_a_running_daemon() {
    let sandbox = Sandbox::new();
    sandbox.write(FILE, "# my comment\nbatch_pages = 4\n");
    sandbox.ctl("set buffer_pool_algorithm=clock").succeeds();
    sandbox.start("-B 4");
    assert_eq!(sandbox.pool().policy, "clock");
    sandbox.ctl("restart -c buffer_pool_algorithm=clock").succeeds();
    sandbox.ctl("set buffer_pool_algorithm=yaclock").succeeds();
    assert_eq!(sandbox.pool().policy, "yaclock");
    sandbox.ctl("restart").succeeds();
    assert_eq!(sandbox.pool().policy, "yaclock", "the earlier -c is forgotten");
    let text = String::from_utf8(sandbox.read(FILE)).unwrap();
    assert_eq!(text, "# my comment\nbatch_pages = 4\nbuffer_pool_algorithm = \"yaclock\"\n");
}

#[test]
fn both_kinds_of_shared_memory_serve_and_go_at_a_stop() {
    for memory in ["named", "memfd"] {
        let sandbox = Sandbox::running(&format!("-B 4 -c shared_memory_type={memory}"));
        let (status, segment) = (sandbox.status(), sandbox.segment_file());
        assert_eq!(segment.is_some(), memory == "named");
        assert_eq!(segment, status.segment_name.map(|name| format!("/dev/shm/{name}").into()));
        if let Some(metadata) = segment.as_ref().map(|file| file.metadata().unwrap()) {
            assert_eq!(metadata.permissions().mode() & 0o777, 0o600);
            assert_eq!(metadata.len(), status.segment_bytes);
        }
        sandbox.pagepool("put shared").input(memory).succeeds();
        assert_eq!(contents(&sandbox.connect().open("shared").unwrap()), memory.as_bytes());
        sandbox.ctl("stop").succeeds();
        assert_eq!(sandbox.read("data/shared"), memory.as_bytes());
        assert!(!segment.is_some_and(|file| file.exists()));
    }
}
