//! `pagepool replay`: its output, its input and its errors. `make test-yaclock` covers the policy.

use serde_json::json;

use crate::harness::*;

/// Block 0 stays pinned, so any policy must evict block 1.
const CASE: &str =
    "read_pin_block(0);\nwrite_unpin_block(1);\nread_unpin_block(2);\nread_unpin_block(0);\n";

#[test]
fn the_table_shows_each_step_and_the_totals() {
    let sandbox = Sandbox::new();
    let table = sandbox.pagepool("replay - --frames 2").input(CASE).succeeds().text();
    let rows =
        Vec::from_iter(table.lines().map(|row| Vec::from_iter(row.split_whitespace()).join(" ")));
    let expected = [
        "line operation block frame result evicted pins",
        "1 read_pin_block 0 0 miss 1",
        "2 write_unpin_block 1 1 miss 0",
        "3 read_unpin_block 2 1 miss 1 0",
        "4 read_unpin_block 0 0 hit 1",
    ];
    assert_eq!(rows[2..7], expected);
    assert_mentions(&table, &["policy yaclock", "hits 1, misses 3, evictions 1"]);
    assert_eq!((sandbox.list("."), sandbox.list("tmp")), (vec!["tmp".to_owned()], vec![]));
    assert_eq!(sandbox.processes(), [0; 0]);
}

#[test]
fn json_is_the_same_for_any_number_of_backends() {
    let sandbox = Sandbox::new();
    for policy in evicting_policies() {
        let [one, three] = [1, 3].map(|backends| {
            let words =
                format!("replay - --frames 2 --json --policy {policy} --backends {backends}");
            sandbox.pagepool(&words).input(CASE).succeeds().json()
        });
        assert_eq!(one, three);
        assert_eq!((&one["policy"], &one["misses"]), (&json!(policy), &json!(3)));
        assert_eq!(one["steps"][2]["evicted"], 1);
    }
}

#[test]
fn a_case_is_read_as_people_save_it() {
    let sandbox = Sandbox::new();
    let replay = |bytes: &[u8]| {
        sandbox.write("case.ops", bytes);
        sandbox.pagepool("replay case.ops --frames 2 --format notice").succeeds().text()
    };
    let expected = replay(CASE.as_bytes());
    assert_eq!(expected.lines().count(), 5);
    let messy = "# café\r\n\r\nREAD_PIN_BLOCK ( 0 )\r\n/* two\r\nlines */ Write_Unpin_Block(1); \
                 read_unpin_block(2) // read_pin_block(9)\r\n\tread_unpin_block(0)";
    let marked = format!("\u{feff}{messy}");
    for bytes in [
        messy.into(),
        messy.replace("\r\n", "\r").into_bytes(),
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        messy.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        messy.chars().map(|letter| letter as u8).collect::<Vec<u8>>(),
    ] {
        assert_eq!(replay(&bytes), expected);
    }
}

#[test]
fn an_error_names_its_line_after_the_steps_before_it() {
    let sandbox = Sandbox::new();
    for (line, cause) in [
        ("read_pin_blok(1)", "read_pin_block"),
        ("read_pin_block()", "block number"),
        ("read_pin_block(-1)", "block number"),
        ("read_pin_block(99999999999)", "block number"),
        ("read_pin_block(43)", "out of range"),
        ("read_pin_block(1)", "no unpinned buffers available"),
        ("unpin_block(1)", "not pinned"),
        ("free_block(0)", "is pinned"),
        ("/* never closed", "*/"),
        ("\x1b[2J", ""),
    ] {
        sandbox.write("case.ops", format!("read_pin_block(0)\n{line}\n"));
        let replay = sandbox.pagepool("replay case.ops --frames 1 --json");
        let report = replay.fails(1, &["case.ops:2: ", cause]).json();
        assert_eq!(report["steps"].as_array().unwrap().len(), 1, "{line}");
        assert_eq!(report["error"]["line"], 2);
    }
    sandbox.pagepool("replay absent.ops").fails(1, &["absent.ops"]);
    sandbox.pagepool("replay tmp").fails(1, &["tmp", "directory"]);
    sandbox.pagepool("replay -").input(random_bytes(1, 10_000)).fails(1, &[]);
    sandbox.pagepool("replay case.ops --policy best").fails(2, &evicting_policies());
    sandbox.pagepool("replay case.ops --frames 0").fails(2, &["--frames"]);
    assert_eq!(sandbox.list("tmp"), [""; 0]);
}

#[test]
fn a_users_daemon_is_used_only_with_the_flag_and_keeps_its_relations() {
    let sandbox = Sandbox::running("-B 2 -c trickle_write_batch_size=0");
    sandbox.pagepool("replay -").input(CASE).succeeds();
    assert_eq!(sandbox.pool().reads, 0);

    sandbox.write("data/movies", "mine");
    let before = sandbox.list("data");
    sandbox.pagepool("replay - -D data --backends 2").input(CASE).succeeds();
    assert_eq!(sandbox.pool().reads, 3);
    sandbox.pagepool("replay - -D data --frames 3").input(CASE).fails(2, &["--frames 3", "has 2"]);
    assert_eq!((sandbox.list("data"), sandbox.read("data/movies")), (before, b"mine".into()));
    sandbox.assert_sound();
}
