//! `pagepool put` and `get`, and what every command does with its output.

use std::fs::File;

use crate::harness::*;

const NO_WRITER: &str = "-B 4 -c trickle_write_batch_size=0";

#[test]
fn get_returns_what_put_took_byte_for_byte() {
    let sandbox = Sandbox::running("-B 4");
    // One name throughout, so that each content replaces a longer or a shorter one.
    for length in [0, 1, 8191, 3_000_001, 8192, 8193, 256 * 1024, 0, 100_000] {
        let bytes = random_bytes(length as u64, length);
        assert_eq!(sandbox.pagepool("put blob").input(&bytes).succeeds().text(), "");
        assert_same_bytes(&sandbox.pagepool("get blob").succeeds().stdout, &bytes, "the output");
        sandbox.ctl("checkpoint").succeeds();
        assert_same_bytes(&sandbox.read("data/blob"), &bytes, "the file");
    }
    sandbox.assert_sound();
}

#[test]
fn put_commits_in_the_pool_and_sync_reaches_the_file() {
    let sandbox = Sandbox::running(NO_WRITER);
    sandbox.pagepool("put note").input("first").succeeds();
    assert_eq!((sandbox.pool().dirty, sandbox.read("data/note")), (1, vec![0; 5]));
    sandbox.pagepool("put --sync note").input("second").succeeds();
    assert_eq!((sandbox.pool().dirty, sandbox.read("data/note")), (0, b"second".into()));
}

#[test]
fn a_path_names_an_existing_file() {
    let sandbox = Sandbox::running(NO_WRITER);
    sandbox.write("note.txt", "a longer old text");
    assert_eq!(sandbox.pagepool("get --path note.txt").succeeds().text(), "a longer old text");
    sandbox.pagepool("put --path note.txt").input("new").succeeds();
    sandbox.pagepool("put --path absent").input("new").fails(1, &["absent", "does not exist"]);
    sandbox.pagepool("get absent").fails(1, &["absent", "does not exist"]);
    sandbox.pagepool("drop absent").fails(1, &["absent", "does not exist"]);
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("note.txt"), b"new");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let sandbox = Sandbox::running("-B 4");
    sandbox.pagepool("put blob").input(random_bytes(1, 1 << 20)).succeeds();
    for command in [
        sandbox.pagepool("get blob"),
        sandbox.pagepool("replay -").input("read_unpin_block(1)"),
        sandbox.pagepool("bench hit --pages 1 --seconds 0.01"),
        sandbox.pagepool("--help"),
        sandbox.ctl("status"),
        sandbox.ctl("stats --json"),
        sandbox.ctl("check"),
        sandbox.ctl("restart"),
    ] {
        assert_eq!(command.output_closed().succeeds().stderr, "");
    }
    sandbox.assert_sound();
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let sandbox = Sandbox::running("-B 4");
    sandbox.pagepool("put note").input("text").succeeds();
    for command in [sandbox.pagepool("get note"), sandbox.ctl("stats --json")] {
        let full = File::options().write(true).open("/dev/full").unwrap();
        command.output_to(full).fails(1, &["standard output", "No space left"]);
    }
}

#[test]
fn direct_io_keeps_whole_pages_out_of_the_kernels_cache() {
    let bytes = random_bytes(3, 256 * 8192 + 100);
    let cached = ["off", "on"].map(|setting| {
        let sandbox = Sandbox::running(&format!("-B 16 -c direct_io={setting}"));
        sandbox.pagepool("put file --sync").input(&bytes).succeeds();
        assert!(sandbox.pagepool("get file").succeeds().stdout == bytes);
        let cached = cached_pages(&sandbox.path("data/file"));
        assert!(sandbox.read("data/file") == bytes);
        let kind = nix::sys::statfs::statfs(sandbox.root()).unwrap().filesystem_type();
        let lacks_direct_io =
            String::from_utf8(sandbox.read("data/pagepool.log")).unwrap().contains("no direct I/O");
        (kind != nix::sys::statfs::TMPFS_MAGIC && !lacks_direct_io).then_some(cached)
    });
    match cached {
        [Some(buffered), Some(direct)] => {
            assert!(direct * 10 < buffered, "{direct} against {buffered}")
        }
        _ => eprintln!("skipped the look at the kernel's cache: this file system cannot bypass it"),
    }
}
