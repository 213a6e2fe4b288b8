//! The data directories in `tests/stored`, which earlier releases have written.

use std::fs;
use std::path::Path;

use pagepool::Logging;

use super::{copy_files, lose_segment, shell};
use crate::harness::*;

fn restore(sample: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.data_dir()).unwrap();
    copy_files(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("stored").join(sample),
        &sandbox.data_dir(),
    );
    sandbox
}

#[test]
fn stored_directories_open_whole() {
    for (sample, logging) in
        [("first-release", Logging::Unlogged), ("redo-format-1", Logging::Checksummed)]
    {
        let sandbox = restore(sample);
        sandbox.start("");
        let greeting = sandbox.connect().open("greeting").unwrap();
        assert_eq!(
            (&*contents(&greeting), greeting.logging().unwrap()),
            (&b"hello\n"[..], logging)
        );
        let pool = sandbox.ctl("sql").arg("SELECT buffer_pool FROM pg_relations").succeeds().text();
        assert_mentions(&pool, &["hot"]);
        sandbox.ctl("stop").succeeds();
        assert_eq!(sandbox.path("data/pagepool.redo").exists(), logging != Logging::Unlogged);
    }
}

/// Each of these samples has the same history: commits before and after a checkpoint, a truncate, an
/// overflow fork, a dropped relation and an unlogged one.
#[test]
fn a_stopped_or_crashed_directory_keeps_every_commit_and_goes_on() {
    for sample in [
        "redo-format-1-stopped",
        "redo-format-1-crashed",
        "redo-format-2-crashed",
        "backup-format-1",
    ] {
        let sandbox = restore(sample);
        let mut accounts = [&b"second"[..], &[1; 4090], b"third"].concat();
        for is_first in [true, false] {
            sandbox.start("");
            let backend = sandbox.connect();
            let [main, notes, plain] =
                ["accounts", "notes", "plain"].map(|name| backend.open(name).unwrap());
            let found = [&main, &main.overflow().unwrap(), &notes, &plain]
                .map(|it| (contents(it), it.logging().unwrap()));
            let expected = [
                (accounts.clone(), Logging::Checksummed),
                (b"fork".to_vec(), Logging::Checksummed),
                (b"a note".to_vec(), Logging::Logged),
                (b"plain".to_vec(), Logging::Unlogged),
            ];
            assert!(found == expected && backend.open("dropped").is_err(), "{sample}, {is_first}");
            accounts[0] = b'S';
            main.write_at(0, b"S").and_then(|()| backend.batch()?.commit_durable()).unwrap();
            drop((main, notes, plain, backend));
            lose_segment(&sandbox);
        }
    }
}

#[test]
fn a_crashed_directory_with_no_registry_needs_its_marks_and_each_only_once() {
    for (harm, problem) in [
        ("rm .[los]*.*", "nor a mark"),
        ("echo nonsense > .logged.notes", "\".logged.notes\" is damaged"),
        ("cp notes copy; cp .logged.notes .logged.copy", "is a copy of"),
    ] {
        let sandbox = restore("redo-format-1-crashed");
        shell(&sandbox, harm);
        sandbox.ctl("start").fails(1, &[problem]);
    }
}

#[test]
fn records_of_relations_that_the_earlier_release_dropped_need_no_file() {
    let sandbox = restore("redo-format-1-crashed");
    shell(&sandbox, "rm .[los]*.* accounts notes plain");
    sandbox.start("");
}
