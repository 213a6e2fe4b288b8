//! Directories whose parts are from different moments, as a slow copy or a partial restore leaves them.

use pagepool::{Backend, Logging};

use super::{PAGE, QUIET, logged, lose_segment, recovered, shell, write};
use crate::harness::*;

fn commit(backend: &Backend, name: &str, value: u8) {
    write(backend, &backend.open(name).unwrap(), value).commit_durable().unwrap();
}

fn with_pages() -> Sandbox {
    let sandbox = Sandbox::running(QUIET);
    drop(logged(&sandbox.connect(), "pages", Logging::Logged));
    commit(&sandbox.connect(), "pages", 1);
    sandbox
}

fn recovered_when_still(sandbox: &Sandbox, backend: &Backend) -> Vec<u8> {
    let _still = pagepool_engine::storage::LogFiles::lock(&backend.as_ref().slot).unwrap();
    recovered(sandbox, "pages")
}

#[track_caller]
fn assert_starts_with_pages_of(sandbox: &Sandbox, value: u8) {
    sandbox.start(QUIET);
    let pages = sandbox.connect().open("pages").unwrap();
    assert_eq!(pages.logging().unwrap(), Logging::Logged);
    assert_same_bytes(&contents(&pages), &[value; 2 * PAGE], "the relation");
}

#[test]
fn an_older_copy_is_noticed_although_every_commit_overwrites_one_counter() {
    let sandbox = Sandbox::running(QUIET);
    let backend = sandbox.connect();
    let pages = logged(&backend, "pages", Logging::Logged);
    pages.extend(6).unwrap();
    for row in 1..4 {
        let mut batch = backend.batch().unwrap();
        [row, 7].iter().for_each(|&block| batch.write(&pages, block).unwrap()[0] = row as u8);
        batch.commit_durable().unwrap();
        if row < 3 {
            backend.checkpoint().unwrap();
            shell(&sandbox, &format!("cp pages ../after{row}"));
        }
    }
    drop((pages, backend));
    lose_segment(&sandbox);
    shell(&sandbox, "cat ../after1 > pages");
    sandbox.ctl("start -B 16").fails(1, &["\"pages\" is not as pagepool left it"]);
    shell(&sandbox, "cat ../after2 > pages");
    sandbox.start(QUIET);
    let firsts = Vec::from_iter(sandbox.read("data/pages").into_iter().step_by(PAGE));
    assert_eq!(firsts, [0, 1, 2, 3, 0, 0, 0, 3]);
}

#[test]
fn a_copy_whose_registry_is_older_than_a_rename_has_its_commits() {
    let sandbox = with_pages();
    shell(&sandbox, "cp pagepool.registry ..");
    let backend = sandbox.connect();
    drop(logged(&backend, "new", Logging::Logged));
    backend.rename("new", "pages").unwrap();
    commit(&backend, "pages", 2);
    drop(backend);
    lose_segment(&sandbox);
    shell(&sandbox, "cd ..; mv data old; cp -a old data; cp pagepool.registry data");
    assert_starts_with_pages_of(&sandbox, 2);
}

#[test]
fn a_copy_that_a_checkpoint_came_into_is_refused() {
    // With the first, the copy has the states that the checkpoint noted. With the second, it lacks them.
    for (last_step, problem) in [
        ("true", "\"pages\" is not as pagepool left it"),
        ("rm pagepool.checkpoint", "made during a checkpoint"),
    ] {
        let sandbox = with_pages();
        shell(&sandbox, "cp pages ../early");
        sandbox.ctl("checkpoint").succeeds();
        lose_segment(&sandbox);
        shell(&sandbox, "cd ..; mv data old; cp -a old data; cp early data/pages");
        shell(&sandbox, last_step);
        sandbox.ctl("start -B 16").fails(1, &[problem]);
    }
}

#[test]
fn an_older_control_file_hides_no_commit() {
    let sandbox = with_pages();
    shell(&sandbox, "cp pagepool.redo ../of_this_log");
    // These fill several files of the log.
    (2..60).for_each(|value| commit(&sandbox.connect(), "pages", value));
    lose_segment(&sandbox);
    shell(&sandbox, "cp ../of_this_log pagepool.redo");
    assert_starts_with_pages_of(&sandbox, 59);

    commit(&sandbox.connect(), "pages", 60);
    lose_segment(&sandbox);
    shell(&sandbox, "cp pagepool.redo ../right; cp ../of_this_log pagepool.redo");
    sandbox.ctl("start -B 16").fails(1, &["belongs to another log", "put the right one back"]);
    shell(&sandbox, "cp ../right pagepool.redo");
    assert_starts_with_pages_of(&sandbox, 60);
}

#[test]
fn no_commit_is_called_durable_in_a_log_file_that_is_gone() {
    let sandbox = with_pages();
    let backend = sandbox.connect();
    commit(&backend, "pages", 2);
    shell(&sandbox, "rm pagepool.redo.*");
    let pages = backend.open("pages").unwrap();
    // Unless the daemon has mended it already, this says that it is not durable.
    let is_durable = write(&backend, &pages, 3).commit_durable().is_ok();
    assert!(!is_durable || recovered_when_still(&sandbox, &backend) == [3; 2 * PAGE]);
    backend.checkpoint().unwrap();
    commit(&backend, "pages", 4);
    drop((pages, backend));
    lose_segment(&sandbox);
    assert_starts_with_pages_of(&sandbox, 4);
}
