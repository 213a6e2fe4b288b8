//! Choosing and switching policies, ours and those from a library.

use std::path::PathBuf;
use std::process::Command;

use pagepool::Error;

use crate::harness::{Sandbox, assert_mentions, policies};

const PLUGIN_DIR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../policies/plugin");

/// Builds the example, with one piece of its source replaced.
fn build_fifo(sandbox: &Sandbox, name: &str, (from, to): (&str, &str)) -> PathBuf {
    let source = std::fs::read_to_string(format!("{PLUGIN_DIR}/fifo.c")).unwrap();
    let (source, library) =
        (sandbox.write("fifo.c", source.replace(from, to)), sandbox.write(name, ""));
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-I", PLUGIN_DIR, "-o"]);
    assert!(compiler.arg(&library).arg(source).status().unwrap().success());
    library
}

#[test]
fn switching_the_policy_keeps_every_page() {
    let sandbox = Sandbox::running("-B 16 -c trickle_write_batch_size=0");
    let pages = sandbox.relation("pages", 16);
    (0..16).for_each(|block| pages.write_at(block * 8192, &[block as u8]).unwrap());
    for policy in policies() {
        sandbox.ctl(&format!("set buffer_pool_algorithm={policy}")).succeeds();
        assert!((0..16).all(|block| pages.read(block).unwrap()[0] == block as u8));
        let pool = sandbox.pool();
        assert_eq!((pool.policy.as_str(), pool.reads, pool.dirty), (policy, 16, 16));
    }
    sandbox.assert_sound();
}

#[test]
fn a_full_keep_pool_refuses_a_miss_and_evicts_nothing() {
    let sandbox = Sandbox::running("-B 4 -c buffer_pool_algorithm=keep");
    let pages = sandbox.relation("pages", 5);
    (0..4).for_each(|block| drop(pages.read(block).unwrap()));
    assert_mentions(
        &assert_fails!(pages.read(4), Error::PoolFull { .. }),
        &["insufficient resources"],
    );
    (0..4).for_each(|block| drop(pages.read(block).unwrap()));
    assert_eq!((sandbox.pool().reads, sandbox.pool().evictions), (4, 0));
}

#[test]
fn the_listing_has_every_policy() {
    let listing = Sandbox::new().pagepool("policies").succeeds().text();
    assert_mentions(&listing, &policies());
    assert_eq!(listing.lines().count(), policies().len() + 1);
}

#[test]
fn a_policy_from_a_library_runs_in_every_process() {
    let sandbox = Sandbox::new();
    let library = build_fifo(&sandbox, "data/.lib/libfifo.so", ("", ""));
    sandbox.write(
        "data/pagepool.toml",
        "shared_preload_libraries = '.lib/libfifo.so'\nbuffer_pool_algorithm = 'fifo'",
    );
    sandbox.start("-B 2");
    assert_eq!(sandbox.pool().policy, "fifo");
    assert_mentions(
        &sandbox.pagepool("policies -D data").succeeds().text(),
        &["fifo", "in which they came"],
    );
    let pages = sandbox.relation("pages", 3);
    // Any policy that minded the hit on block 0 would keep it.
    let frames = [0, 1, 0, 2, 0].map(|block| pages.read(block).unwrap().frame());
    assert_eq!(frames, [0, 1, 0, 0, 1]);
    sandbox.ctl("check").succeeds();
    sandbox.pagepool("torture --kills 50 --policy").arg(&library).succeeds();

    std::fs::remove_file(&library).unwrap();
    sandbox.pagepool("get pages").fails(1, &["libfifo.so", "No such file"]);
    build_fifo(&sandbox, "data/.lib/libfifo.so", ("sizeof(uint32_t)", "800"));
    sandbox.pagepool("get pages").fails(1, &["libfifo.so", "has changed"]);
    sandbox.ctl("stats").succeeds();
    sandbox.ctl("stop").succeeds();
}

#[test]
fn a_path_with_signs_of_toml_survives_set_start_and_restart() {
    let sandbox = Sandbox::new();
    let library = build_fifo(&sandbox, "ann's \"#1\" \\n/libfifo.so", ("", ""));
    let setting = format!("shared_preload_libraries={}", library.display());
    sandbox.ctl("set").arg(&setting).succeeds();
    sandbox.start("-B 2 -c buffer_pool_algorithm=fifo");
    sandbox.ctl("stop").succeeds();

    sandbox.write("data/pagepool.toml", "");
    sandbox.ctl("start -B 2 -c buffer_pool_algorithm=fifo -c").arg(&setting).succeeds();
    sandbox.ctl("restart").succeeds();
    assert_eq!(sandbox.pool().policy, "fifo");
}

#[test]
fn a_library_that_breaks_the_interface_is_refused_with_the_reason() {
    let sandbox = Sandbox::new();
    let flaws = [
        (("{PAGEPOOL_POLICY_ABI,", "{7,"), "version 7"),
        (("\"fifo\"", "\"clock\""), "already"),
        (("\"fifo\"", "\"Fi fo\""), "lower-case"),
        (("pagepool_register", "another"), "pagepool_register"),
    ];
    for (flaw, reason) in flaws {
        let library = build_fifo(&sandbox, "libflawed.so", flaw);
        sandbox
            .ctl("start -B 4 -c")
            .arg(format!("shared_preload_libraries={}", library.display()))
            .fails(2, &[reason]);
    }
}
