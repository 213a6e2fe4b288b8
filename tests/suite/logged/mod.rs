//! Logged relations.

mod backups;
pub mod failures;
mod full_disk;
mod history;
mod interruptions;
mod meddling;
mod mixed_ages;
mod model_disk;
mod power_cuts;
mod steps;
mod stored;

use std::fs;
use std::path::Path;

use pagepool::{Access, Backend, Batch, Error, Logging, Relation};
use pagepool_engine::cluster::DataDir;
use pagepool_engine::storage::{recover, verify};

use crate::harness::*;

const PAGE: usize = 8192;
/// The daemon does nothing by itself, and its segment goes with it.
const QUIET: &str = "-B 16 -c trickle_write_batch_size=0 -c log_flush_interval=1d \
    -c log_file_size=256kB -c shared_memory_type=memfd -c autoprewarm=off";

/// Two pages of zeros.
fn logged(backend: &Backend, name: &str, logging: Logging) -> Relation {
    let relation = backend.create(name).unwrap();
    relation.set_logging(logging).unwrap();
    relation.extend(2).unwrap();
    relation
}

fn write<'b>(backend: &'b Backend, relation: &Relation, value: u8) -> Batch<'b> {
    let mut batch = backend.batch().unwrap();
    batch.write_at(relation, 0, &[value; 2 * PAGE]).unwrap();
    batch
}

fn copy_files(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_file() {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// The relation as a copy of the directory has it after a recovery.
fn recovered_from(dir: &Path, name: &str) -> Vec<u8> {
    let copy = tempfile::tempdir().unwrap();
    copy_files(dir, copy.path());
    let dir = DataDir::open(copy.path()).unwrap();
    recover(&dir, &mut |_, _| ()).unwrap();
    assert!(verify(&dir).unwrap().unwrap().iter().all(|file| file.damaged.is_empty()));
    fs::read(copy.path().join(name)).unwrap()
}

fn recovered(sandbox: &Sandbox, name: &str) -> Vec<u8> {
    recovered_from(&sandbox.data_dir(), name)
}

fn lose_segment(sandbox: &Sandbox) {
    sandbox.ctl("stop -m immediate").succeeds();
}

/// Runs `line` in the data directory.
fn shell(sandbox: &Sandbox, line: &str) {
    sandbox.program("sh").arg("-ec").arg(format!("cd data; {line}")).succeeds();
}

fn log_files(sandbox: &Sandbox) -> usize {
    sandbox.list("data").iter().filter(|name| name.starts_with("pagepool.redo.")).count()
}

#[test]
fn a_start_recovers_both_forks_and_a_clean_stop_empties_the_log() {
    let sandbox = Sandbox::running(QUIET);
    {
        let backend = sandbox.connect();
        let (pages, plain) =
            (logged(&backend, "pages", Logging::Logged), sandbox.relation("plain", 2));
        pages.overflow().unwrap().write_at(3, b"fork").unwrap();
        assert_fails!(write(&backend, &pages, 9).commit_at(1), Error::Logging { .. });
        let mut batch = write(&backend, &pages, 1);
        batch.write_at(&backend.open(plain.name()).unwrap(), 0, b"synced").unwrap();
        batch.commit_durable().unwrap();
    }
    lose_segment(&sandbox);
    assert_eq!(sandbox.read("data/pages"), [0; 2 * PAGE]);
    sandbox.start(QUIET);
    assert_eq!(sandbox.read("data/pages"), [1; 2 * PAGE]);
    assert_eq!(sandbox.read("data/.overflow.pages"), b"\0\0\0fork");
    assert!(sandbox.read("data/plain").starts_with(b"synced"));

    sandbox.pagepool("put pages").input("last").succeeds();
    assert_eq!((log_files(&sandbox), &*recovered(&sandbox, "pages")), (1, &b"last"[..]));
    sandbox.ctl("stop").succeeds();
    assert_eq!((log_files(&sandbox), &*sandbox.read("data/pages")), (0, &b"last"[..]));
}

#[test]
fn no_record_reaches_a_later_file_of_the_same_name() {
    let sandbox = Sandbox::running(QUIET);
    let backend = sandbox.connect();
    let endings: [fn(Relation); 2] =
        [|it| it.set_logging(Logging::Unlogged).unwrap(), |it| it.remove().unwrap()];
    for end in endings {
        let pages = logged(&backend, "pages", Logging::Checksummed);
        write(&backend, &pages, 1).commit_durable().unwrap();
        end(pages);
        sandbox.pagepool("put pages --sync").input("plain").succeeds();
        assert_eq!(recovered(&sandbox, "pages"), b"plain");
        assert!(sandbox.list("data").iter().all(|name| !name.ends_with(".pages")));
    }
}

#[test]
fn the_mark_holds_by_path_and_only_named_files_can_have_one() {
    let sandbox = Sandbox::running(QUIET);
    sandbox.pagepool("put pages --logged").input("old").succeeds();
    let backend = sandbox.connect();
    backend.drop_path(sandbox.path("data/pages")).unwrap();
    let by_path = backend.open_path(sandbox.path("data/pages"), Access::ReadWrite).unwrap();
    assert_eq!(by_path.logging().unwrap(), Logging::Logged);
    for relation in
        [by_path, backend.create_temporary().unwrap(), backend.create(&"n".repeat(250)).unwrap()]
    {
        assert_fails!(relation.set_logging(Logging::Checksummed), Error::Logging { .. });
    }
    backend.drop_path(sandbox.path("data/pages")).unwrap();
    fs::hard_link(sandbox.path("data/pages"), sandbox.path("link")).unwrap();
    let _link = backend.open_path(sandbox.path("link"), Access::ReadOnly).unwrap();
    assert_eq!(backend.open("pages").unwrap().logging().unwrap(), Logging::Logged);
}

#[test]
fn the_daemon_flushes_the_log_and_keeps_it_short() {
    let sandbox = Sandbox::running(
        "-B 16 -c log_flush_interval=5ms -c log_file_size=64kB -c max_log_size=256kB",
    );
    let backend = sandbox.connect();
    let pages = logged(&backend, "pages", Logging::Logged);
    write(&backend, &pages, 1).commit().unwrap();
    wait_until("it is flushed", || backend.stats().log.unflushed_bytes == 0);
    (0..400).for_each(|value| write(&backend, &pages, value as u8).commit().unwrap());
    wait_until("it is short", || {
        backend.stats().log.replay_bytes <= 128 << 10 && log_files(&sandbox) <= 21
    });
    assert_mentions(&sandbox.ctl("stats").succeeds().text(), &["log: 6.", "syncs"]);
    assert_mentions(&sandbox.ctl("top --once").succeeds().text(), &["unflushed"]);
    assert_mentions(
        &sandbox.ctl("metrics").succeeds().text(),
        &["pagepool_log_written_bytes_total 6"],
    );
}

#[test]
fn sql_sets_and_shows_the_logging() {
    let sandbox = Sandbox::running(QUIET);
    let sql = |text: &str| sandbox.ctl("sql").arg(text);
    for (statement, expected) in [
        ("CREATE TABLE t ()", "0 0"),
        ("ALTER TABLE t SET LOGGED", "1 0"),
        ("ALTER TABLE t SET (checksums = on)", "1 1"),
        ("ALTER TABLE t SET LOGGED", "1 1"),
        ("ALTER TABLE t RESET (checksums)", "1 0"),
        ("ALTER TABLE t SET UNLOGGED", "0 0"),
        ("DROP TABLE t; CREATE LOGGED TABLE t () WITH (checksums)", "1 1"),
        ("DROP TABLE t; CREATE TABLE t ()", "0 0"),
    ] {
        sql(statement).succeeds();
        let shown =
            sql("SELECT (logged + 0) || ' ' || (checksums + 0) FROM pg_relations, pg_stat_log");
        assert_mentions(&shown.succeeds().text(), &[&format!(" {expected}\n")]);
    }
    sql("ALTER TABLE t SET UNLOGGED, SET (checksums = on)").fails(1, &["unlogged"]);
}

#[test]
fn the_log_stays_short_beside_idle_batches_and_loses_nothing() {
    let sandbox = Sandbox::running(&format!(
        "{QUIET} -c log_file_size=64kB -c max_log_size=256kB -c checkpoint_timeout=1s -c lock_timeout=1h"
    ));
    let (backend, idler) = (sandbox.connect(), sandbox.connect());
    let busy = logged(&backend, "busy", Logging::Logged);
    let held = [("plain", Logging::Unlogged), ("held", Logging::Checksummed)]
        .map(|(name, logging)| logged(&idler, name, logging));
    held.iter().for_each(|it| {
        write(&idler, it, 1).commit().and_then(|()| it.write_at(100, b"later")).unwrap()
    });
    let (committed, mut batch) = (contents(&held[1]), idler.batch().unwrap());
    held.iter().for_each(|it| batch.write_at(it, 0, &[9; 2 * PAGE]).unwrap());
    wait_until("the timed checkpoint waits for a page", || {
        with_segment(pagepool_admin::cluster(&backend), |it| {
            it.used_slots()
                .any(|(_, slot)| slot.awaited.load(std::sync::atomic::Ordering::Relaxed) != 0)
        })
    });
    for _ in 0..3 {
        (0..20).for_each(|value| write(&backend, &busy, value).commit_durable().unwrap());
        wait_until("it is short", || backend.stats().log.replay_bytes <= 160 << 10);
    }
    assert_eq!(sandbox.read("data/held"), [0; 2 * PAGE]);
    let _still = pagepool_engine::storage::LogFiles::lock(&backend.as_ref().slot).unwrap();
    assert_same_bytes(&recovered(&sandbox, "held"), &committed, "the held relation");
}

#[test]
fn a_sync_keeps_the_length() {
    let sandbox = Sandbox::running(QUIET);
    let pages = logged(&sandbox.connect(), "pages", Logging::Logged);
    pages.truncate(1).and_then(|()| pages.extend(9)).and_then(|_| pages.sync()).unwrap();
    assert_eq!(recovered(&sandbox, "pages").len(), 10 * PAGE);
}

#[test]
fn torture_finds_nothing() {
    let report = Sandbox::new().pagepool("torture --logged --kills 200 --json").succeeds().json();
    assert!(report["cache_hits"].as_u64().unwrap() > 0 && report["violations"] == 0);
}
