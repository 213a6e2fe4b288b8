//! The trace formats that `pagepool sim` reads.

use std::io::Write;

use crate::harness::*;
use crate::sim::shared_traces;

/// Seven requests for four pages, of which an optimal pool of two frames misses five.
const KEYS: [u64; 7] = [10, 11, 12, 10, u64::MAX - 1, 11, 10];
const RESULT: &str = "requests 7, pages 4 frames policy misses miss ratio 2 belady 5 71.43%";

fn lines(line: impl Fn(usize, u64) -> String) -> String {
    KEYS.iter().enumerate().map(|(time, &key)| line(time, key) + "\n").collect()
}

fn plain() -> String {
    lines(|_, key| key.to_string())
}

fn oracle_general() -> Vec<u8> {
    let record = |key: &u64| [&[0; 4][..], &key.to_le_bytes(), &[1, 0, 0, 0], &[0xff; 8]].concat();
    KEYS.iter().flat_map(record).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn sim(sandbox: &Sandbox, flags: &str, trace: impl AsRef<[u8]>) -> Invocation {
    sandbox.pagepool(&format!("sim - --policy belady --frames 2 {flags}")).input(trace)
}

#[track_caller]
fn assert_reads(sandbox: &Sandbox, flags: &str, trace: impl AsRef<[u8]>) {
    let table = sim(sandbox, flags, &trace).succeeds().text();
    let shown = String::from_utf8_lossy(trace.as_ref());
    assert_eq!(Vec::from_iter(table.split_whitespace()).join(" "), RESULT, "of {shown:?}");
}

#[test]
fn a_file_of_byte_order_marks_is_an_empty_trace() {
    let sandbox = Sandbox::new();
    for mark in [&b"\xfe\xff"[..], b"\xff\xfe", b"\xef\xbb\xbf"] {
        for count in 1..6 {
            sim(&sandbox, "", mark.repeat(count)).fails(1, &["no request"]);
        }
    }
}

#[test]
fn published_files_give_their_listed_counts() {
    let Some(traces) = shared_traces("the published formats") else { return };
    let sandbox = Sandbox::new();
    let readme = std::fs::read_to_string(traces.join("README.md")).unwrap();
    let files = Vec::from_iter(traces.join("formats").read_dir().unwrap().map(Result::unwrap));
    assert!(files.len() >= 9);
    for file in files {
        let start = format!("| {} |", file.file_name().display());
        let row = readme.lines().find(|line| line.starts_with(&start)).unwrap();
        let cells = Vec::from_iter(row.rsplit('|').map(str::trim));
        let counts = format!("requests {}, pages {}\n", cells[2], cells[1]);
        let by_name = sandbox.pagepool("sim --policy clock").arg(file.path());
        let by_content = sim(&sandbox, "", std::fs::read(file.path()).unwrap());
        for command in [by_name, by_content] {
            assert_mentions(&command.succeeds().text(), &[&counts]);
        }
    }
}

#[test]
fn each_format_is_detected_under_any_compression() {
    let sandbox = Sandbox::new();
    let arc = format!("10 3 0 0\n10 1 0 1\n{} 1 0 2\n11 1 0 3\n10 1 0 4\n", u64::MAX - 1);
    let csv = "time,lbn\n".to_owned() + &lines(|time, key| format!("{time},{key}"));
    for trace in [plain().into_bytes(), arc.into_bytes(), csv.into_bytes(), oracle_general()] {
        let (front, back) = trace.split_at(9);
        assert_reads(&sandbox, "", &trace);
        assert_reads(&sandbox, "", [gzip(front), gzip(back)].concat());
        assert_reads(&sandbox, "", [zstd(front), zstd(back)].concat());
    }
}

#[test]
fn keys_may_be_any_text_and_lines_may_be_untidy() {
    let sandbox = Sandbox::new();
    assert_reads(&sandbox, "", lines(|_, key| format!("/café/{key}")));
    assert_reads(&sandbox, "", lines(|_, key| format!("{key:#x}")));
    assert_reads(&sandbox, "", lines(|time, key| format!(" {}{key} \n*\n", "0".repeat(time))));
    assert_reads(&sandbox, "", format!("My trace\n# a note\npage\n{}", plain().trim_end()));
    assert_reads(&sandbox, "", format!("```text\n{}```\n", lines(|_, key| format!("k{key}"))));
    assert_reads(&sandbox, "", format!("key,op,\n{}", lines(|_, key| format!("k{key},get,"))));
    assert_reads(&sandbox, "", format!("t,page\n{}#end", lines(|_, key| format!("#N/A,{key}"))));
    assert_reads(&sandbox, "--trace-format text", lines(|_, key| format!("GET \"{key}, x")));
}

#[test]
fn tables_may_have_any_separator_encoding_and_line_end() {
    let sandbox = Sandbox::new();
    for separator in [",", ";", "\t", "|", "  "] {
        let rows = lines(|time, key| format!("{time}~\"é,;{time}\"~{key}"));
        let table = format!("Export\n\nTime~Note~\"Page ID\"\n{rows}~~\n").replace('~', separator);
        assert_reads(&sandbox, "", table.replace('\n', "\r\n"));
        assert_reads(&sandbox, "", table.replace('\n', "\r"));
        assert_reads(&sandbox, "", Vec::from_iter(table.chars().map(|latin1| latin1 as u8)));
        for text in [format!("\u{feff}{table}"), table] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_reads(&sandbox, "", Vec::from_iter(text.encode_utf16().flat_map(order)));
            }
            assert_reads(&sandbox, "", text);
        }
    }
}

#[test]
fn an_ambiguous_id_column_must_be_named() {
    let sandbox = Sandbox::new();
    let rows = lines(|time, key| format!("{time},{key}"));
    for header in ["", "a,b\n", "key,block\n", "id,b\n", "relation,block\n"] {
        let table = format!("{header}{rows}");
        sim(&sandbox, "", &table).fails(1, &["ambiguous", "--column"]);
        assert_reads(&sandbox, "--column 2", &table);
    }
    let no_ids = format!("time,block\n{}", lines(|time, _| format!("{time},")));
    sim(&sandbox, "", no_ids).fails(1, &["\"block\" is empty"]);
    assert_reads(&sandbox, "--column B", format!("a,b\n{rows}"));
    sim(&sandbox, "--column c", format!("a,b\n{rows}")).fails(1, &["\"c\"", "\"a\", \"b\""]);
    let pairs = lines(|_, key| format!("{},{}", key / 2, key % 2));
    assert_reads(&sandbox, "--column file,block", format!("file,block\n{pairs}"));
    let words = format!("a,b\n{}", lines(|time, key| format!("t{time},k{key}")));
    sim(&sandbox, "--column 2", &words).fails(1, &["--header"]);
    assert_reads(&sandbox, "--column 2 --header yes", &words);
}

/// [`KEYS`], each split into two numbers of which neither tells them apart.
fn split_keys(line: impl Fn(usize, u64, u64) -> String) -> String {
    lines(|time, key| line(time, key % 2, key / 2))
}

#[test]
fn a_column_that_may_be_part_of_the_key_is_not_left_out() {
    let sandbox = Sandbox::new();
    let rows = split_keys(|time, scope, block| format!("{time},{scope},{block},512"));
    for name in ["Hostname", "vol", "tablespace_oid", "file_type", "zone_no", "pid", "Gerät", ""] {
        let table = format!("time,{name},offset,io_size\n{rows}");
        sim(&sandbox, "", &table).fails(1, &["ambiguous", "--column 2,3"]);
        assert_reads(&sandbox, "--column 2,3", &table);
    }
    let rows = split_keys(|time, host, block| format!("{time},h{host},0,Read,{block},9"));
    let table = format!("Timestamp,Hostname,DiskNumber,Type,Offset,ResponseTime\n{rows}");
    sim(&sandbox, "", &table).fails(1, &["--column 2,3,5"]);
    assert_reads(&sandbox, "--column hostname,disk_number,5", &table);
    let forks = split_keys(|_, fork, block| format!("{},{block}", ["", "vm"][fork as usize]));
    assert_reads(&sandbox, "--column fork,block", format!("fork,block\n{forks}"));
    assert_reads(&sandbox, "", format!(",page\n{}", lines(|row, key| format!("{row},{key}"))));
}

#[test]
fn a_column_that_changes_late_is_not_left_out() {
    let sandbox = Sandbox::new();
    for (header, early) in [("zone,block\n", "a,7\n"), ("disk,block\n", ",7\n"), ("", ",7\n")] {
        let table = format!("{header}{}", early.repeat(2000));
        sim(&sandbox, "", &table).succeeds();
        sim(&sandbox, "", table + "b,7\n").fails(1, &["line 200", "--column 1,2"]);
    }
    let arc = "7 1 0 0\n".repeat(2000) + "7 1 1 0\n";
    sim(&sandbox, "", &arc).fails(1, &["line 2001", "--trace-format arc"]);
    sim(&sandbox, "--trace-format arc", &arc).succeeds();
}

#[test]
fn files_and_blocks_are_not_taken_for_an_arc_trace() {
    let sandbox = Sandbox::new();
    let table = split_keys(|time, file, block| format!("{file} {block} 0 {}", time * 10));
    sim(&sandbox, "", &table).fails(1, &["ambiguous", "--column 1,2"]);
    assert_reads(&sandbox, "--column 1,2", &table);
    assert_mentions(
        &sim(&sandbox, "", "1 5 0 0\n2 5 0 1\n").succeeds().stderr,
        &["ARC", "--column"],
    );
}

#[test]
fn the_columns_that_are_left_out_are_named_once() {
    let sandbox = Sandbox::new();
    let said = |flags: &str, table: &str| sim(&sandbox, flags, table).succeeds().stderr;
    let table = "time,file,block\n1,a,5\n2,b,5\n";
    assert_eq!(said("--column block --frames 100%", table).matches("not by \"file\"").count(), 1);
    assert_eq!(said("--column file,block", table), "");
    assert_mentions(&said("", "time,block\n1,5\n"), &["by \"block\" and not by \"time\""]);
}

#[test]
fn a_last_row_that_may_be_a_sum_is_pointed_out() {
    let sandbox = Sandbox::new();
    let said = |table: &str| sim(&sandbox, "--column key,size", table).succeeds().stderr;
    assert_mentions(&said("key,size\na,1\nb,2\nTotal:,3\n\n"), &["line 4 counts as a request"]);
    assert_eq!(said("key,size\na,1\ntotal,2\nb,3\n"), "");
}

#[test]
fn a_damaged_trace_is_refused_with_the_reason() {
    let sandbox = Sandbox::new();
    let refuses = |trace: &[u8], parts: &[&str]| drop(sim(&sandbox, "", trace).fails(1, parts));
    refuses(b"", &["no requests"]);
    refuses(b"1\r\n\r\n2\r\n\x1b[2J\r\n3\r\n", &["line 4", "--text-keys"]);
    refuses(b"1\n2\n4.2E+07\n", &["line 3", "whole number"]);
    refuses(b"1\n18446744073709551616\n", &["line 2", "64 bits"]);
    refuses(b"t,page\n1,5\n2,6\n3,\n4,7\n5,5\n", &["line 4", "empty"]);
    refuses(b"page,note\n1,a\n2,\"b\n3,c\n", &["line 3", "quote"]);
    refuses(b"1 99999999999 0 0\n", &["line 1", "at most"]);
    refuses(&vec![b'a'; 2 << 20], &["longer than"]);
    refuses(&oracle_general()[..100], &["middle of a 24-byte"]);
    refuses(&random_bytes(1, 4800), &["neither text nor"]);
    for packed in [gzip(plain().as_bytes()), zstd(plain().as_bytes())] {
        refuses(&packed[..packed.len() - 5], &["whole"]);
    }
    sandbox.pagepool("sim").arg(sandbox.path("absent")).fails(1, &["absent"]);
}

#[test]
fn a_bad_number_in_a_key_of_several_columns_is_refused_even_in_the_first_row() {
    let sandbox = Sandbox::new();
    let table = |first: &str| format!("file,block\n{first}\na,7\nb,7.0\na,7.0\nb,7\n");
    for bad in ["a,NaN", "a,"] {
        sim(&sandbox, "--column file,block", table(bad)).fails(1, &["line 2"]);
    }
    let read = sim(&sandbox, "--column file,block", table("name,number")).succeeds().text();
    assert_mentions(&read, &["requests 4, pages 2"]);
}
