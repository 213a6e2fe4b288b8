//! Admin SQL, through the real psql and through `ctl sql`.

mod backslash;
mod booleans;
mod protocol;
mod socket;
mod transactions;

use std::process::Command;

use serde_json::json;

use crate::harness::{Sandbox, assert_mentions, policies, skip};

const TOUR: &str = include_str!("../cases/pools.sql");

/// A running daemon, unless there is no psql to test it with.
fn with_psql(flags: &str) -> Option<Sandbox> {
    if !Command::new("psql").arg("-V").output().is_ok_and(|output| output.status.success()) {
        assert!(std::env::var_os("CI").is_none(), "CI needs psql; install postgresql-client");
        skip("a test of SQL", "psql is not installed");
        return None;
    }
    Some(Sandbox::running(flags))
}

#[track_caller]
fn ask(sandbox: &Sandbox, script: &str) -> String {
    sandbox.psql("-At -c").arg(script).succeeds().text().trim_end().to_owned()
}

#[track_caller]
fn notices(sandbox: &Sandbox, script: &str) -> String {
    sandbox.psql("-c").arg(script).succeeds().stderr
}

#[track_caller]
fn refused(sandbox: &Sandbox, script: &str, sqlstate: &str) -> String {
    let errors = sandbox.psql("-v VERBOSITY=verbose -c").arg(script).exits_with(1).stderr;
    assert!(errors.contains(&format!("ERROR:  {sqlstate}: ")), "{script}: {errors}");
    errors
}

#[test]
fn pools_are_created_altered_and_dropped() {
    let Some(sandbox) = with_psql("-B 1024") else { return };
    let pools = "select bpname, bphandler::regproc, bpsize / 8192, bpremainder \
        from pg_catalog.pg_bufferpool where bpname <> 'default' order by oid";
    let create = "Create Buffer Pool A HANDLER arc_pool_handler SIZE '262144'; -- a ; comment
        create buffer pool \"B b\" size 1 MB /* ; */ handler 2q";
    assert_eq!(ask(&sandbox, create), "CREATE BUFFER POOL\nCREATE BUFFER POOL");
    assert_eq!(ask(&sandbox, pools), "a|arc_pool_handler|32|f\nB b|2q_pool_handler|128|f");
    refused(&sandbox, "create buffer pool a handler lru size '1MB'", "42710");
    refused(&sandbox, "create buffer pool c handler lru size '1GB'", "53400");
    let again = "create buffer pool if not exists a handler lru size '1MB'";
    assert_mentions(&notices(&sandbox, again), &["skipping"]);

    ask(&sandbox, "alter buffer pool a set size '512kB'; alter buffer pool a rename to c");
    ask(&sandbox, "alter buffer pool c set handler \"clock-classic\"; drop buffer pool \"B b\"");
    assert_eq!(ask(&sandbox, pools), "c|clock_classic_pool_handler|64|f");
    refused(&sandbox, "drop buffer pool a", "42704");
    assert_mentions(&notices(&sandbox, "drop buffer pool if exists a cascade"), &["skipping"]);
    assert_mentions(&notices(&sandbox, "alter buffer pool if exists a rename to z"), &["skipping"]);

    ask(&sandbox, "create buffer pool rest remainder handler twoq");
    assert_eq!(ask(&sandbox, "select bpname from pg_bufferpool where bpremainder"), "rest");
    let second = sandbox.psql("-c").arg("create buffer pool more handler lru remainder");
    assert_mentions(&second.exits_with(1).stderr, &["rest"]);
    assert_eq!(ask(&sandbox, "select sum(nbuffers) from pg_stat_bufferpool"), "1024");
    sandbox.assert_sound();
}

#[test]
fn every_policy_is_a_handler_and_an_extension() {
    let Some(sandbox) = with_psql("-B 64") else { return };
    let (mut script, mut expected) = (String::new(), Vec::new());
    for policy in policies() {
        let name = policy.replace('-', "_");
        script += &format!(
            "create extension pg_bp_{name}; alter buffer pool default set handler \
            {name}_pool_handler; select policy from pg_stat_bufferpool;"
        );
        expected.extend(["CREATE EXTENSION", "ALTER BUFFER POOL", policy]);
    }
    assert_eq!(ask(&sandbox, &script), expected.join("\n"));
    assert_eq!(ask(&sandbox, "SHOW Buffer_Pool_Algorithm"), policies().pop().unwrap());
}

#[test]
fn tables_put_their_pages_in_their_pools() {
    let Some(sandbox) = with_psql("-B 1024") else { return };
    ask(&sandbox, "create buffer pool p handler lru size '256kB'");
    ask(&sandbox, "create buffer pool q handler lru size '256kB'");
    refused(&sandbox, "create table t with (buffer_pool = 'p', overflow_buffer_pool = x)", "42704");
    assert_eq!(ask(&sandbox, "select count(*) from pg_relations"), "0");
    let create = "create table public.t (id int, n numeric(8, 2)) with (buffer_pool = 'p')";
    assert_mentions(&notices(&sandbox, create), &["NOTICE", "only pages"]);
    assert_mentions(&refused(&sandbox, "create table T", "42P07"), &["HINT"]);
    assert_mentions(&notices(&sandbox, "create table if not exists t"), &["skipping"]);

    let table = sandbox.connect().open("t").unwrap();
    table.write_at(0, b"x").unwrap();
    let pages = "select pool, relblocknumber, isdirty from pg_buffercache where relname = 't'";
    assert_eq!(ask(&sandbox, &format!("checkpoint; {pages}")), "CHECKPOINT\np|0|f");
    assert_eq!(sandbox.read("data/t"), b"x");
    refused(&sandbox, "drop buffer pool p restrict", "2BP01");
    let pin = table.pin(0).unwrap();
    refused(&sandbox, "drop buffer pool p", "55006");
    drop(pin);

    let placed = "select pool, buffer_pool, overflow_buffer_pool from pg_relations";
    ask(&sandbox, "alter table t set (buffer_pool = q, overflow_buffer_pool = 'p')");
    assert_eq!(table.read(0).unwrap()[0], b'x');
    assert_eq!([ask(&sandbox, placed), ask(&sandbox, pages)], ["q|q|p", "q|0|f"]);
    ask(&sandbox, "alter table t reset (buffer_pool)");
    assert_eq!(ask(&sandbox, placed), "default||p");

    refused(&sandbox, "drop table t, missing", "42P01");
    assert_mentions(&notices(&sandbox, "drop table if exists missing, t"), &["skipping"]);
    assert_eq!(ask(&sandbox, placed), "");
    assert!(!sandbox.path("data/t").exists());
    sandbox.assert_sound();
}

#[test]
fn views_show_the_segment() {
    let Some(sandbox) = with_psql("-B 16 -c trickle_write_batch_size=0") else { return };
    sandbox.write("data/unopened", "12345");
    let pages = sandbox.relation("pages", 20);
    (0..20).for_each(|block| drop(pages.read(block).unwrap()));
    pages.write_at(19 * 8192, b"x").unwrap();
    let _pin = pages.pin(19).unwrap();
    let pool = sandbox.pool();
    let counters = format!("default|16|{}|{}|{}|16|16|0", pool.reads, pool.hits, pool.evictions);
    let pid = std::process::id().to_string();
    for (query, expected) in [
        (
            "select name, nbuffers, reads, hits, evictions, target_buffers, current_buffers, \
            oversubscribed from pg_stat_bufferpool",
            counters.as_str(),
        ),
        ("select min(bufferid), max(bufferid), count(*) from PG_BUFFERCACHE", "1|16|16"),
        ("select relblocknumber, isdirty from pg_buffercache where pinning_backends > 0", "19|t"),
        (
            "select relname, bytes, resident, dirty, isopen from pg_relations",
            "pages|163840|16|1|t\nunopened|5|0|0|f",
        ),
        ("select pid from pg_stat_activity where backend_type = 'client' and pins = 1", &pid),
        ("select setting from pg_settings where name ilike 'PAGE_SIZE'", "8kB"),
        (
            "with p as (table pg_bufferpool) select pg_size_pretty(p.bpsize::bigint) from p",
            "128 kB",
        ),
        (
            "values ('a::b;', 1::float / 4, (2.0 / 3)::numeric(4, 2), '7'::int + 1)",
            "a::b;|0.25|0.67|8",
        ),
        ("select count(*) filter (where isdirty)::real / count(*) from pg_buffercache", "0.0625"),
        ("select case when 1 then 1 end::real / 2, -1.5::text::real", "0.5|-1.5"),
        (
            r"select E'a\\b\'c''\x41\101\u00e9;', 'ab' ~ '^a', 'ab' !~ 'b$', ~1",
            r"a\b'c'AAé;|1|0|-2",
        ),
        (";; set client_min_messages to warning; /* comment */", "SET"),
        (";", ""),
    ] {
        assert_eq!(ask(&sandbox, query), expected, "{query}");
    }
    let named = "select p.bphandler::regproc, count(*), 1 + 1, 2 as \"A (b)\" from pg_bufferpool p";
    let header = sandbox.psql("-A -c").arg(named).succeeds().text();
    assert!(header.starts_with("bphandler|count|?column?|A (b)\n"), "{header}");
    assert_mentions(&ask(&sandbox, "show all"), &["page_size|8kB"]);
    assert_mentions(&notices(&sandbox, "set page_size = '4kB'"), &["ctl set"]);
}

#[test]
fn mistakes_have_a_code_and_a_hint() {
    let Some(sandbox) = with_psql("-B 64") else { return };
    let endless = "with recursive n(i) as (values (1) union all select i + 1 from n)";
    for (script, sqlstate) in [
        ("create table early; create buffer pool p handler lru", "42601"),
        ("create buffer pool p handler lru size '1MB' remainder", "42601"),
        ("create buffer pool p handler lru size 'big'", "22023"),
        ("create buffer pool p handler absent size '1MB'", "42883"),
        ("create table early with (fillfactor = 70)", "22023"),
        ("alter table early reset (buffer_pool)", "42P01"),
        ("create extension pg_bp_absent", "0A000"),
        ("begin; create table early; rollback", "25001"),
        ("declare c cursor for select 1", "0A000"),
        ("select $1", "42P02"),
        ("select :name", "42P02"),
        ("select $99999999999999999999", "54000"),
        ("create table $1", "42601"),
        (r"select E'\u12'", "22025"),
        (r"select E'open\'", "42601"),
        ("select 'a' ~ '('", "2201B"),
        ("delete from pg_bufferpool", "0A000"),
        ("show absent", "42704"),
        ("select 'open", "42601"),
        ("select from", "42601"),
        ("select 1::money", "42704"),
        ("select \"absent\" from pg_bufferpool", "42703"),
        ("select * from absent", "42P01"),
        ("attach 'file' as other", "42601"),
        ("pragma hard_heap_limit = 0", "42601"),
        ("select load_extension('absent')", "42501"),
        ("select * from pragma_database_list", "42501"),
        ("with a as (select 1) delete from pg_bufferpool", "42501"),
        ("select zeroblob(2000000)", "54000"),
        (&format!("set statement_timeout = 50; {endless} select count(*) from n"), "57014"),
        (&format!("{endless} select printf('%900000d', i) from n limit 200"), "53200"),
        (
            &format!(
                "{endless} select count(distinct printf('%9000d', i)) from (table n limit 20000)"
            ),
            "53200",
        ),
    ] {
        assert_mentions(&refused(&sandbox, script, sqlstate), &["HINT"]);
    }
    refused(&sandbox, "create table \"../early\"", "42602");
    assert_eq!(ask(&sandbox, "select count(*) from pg_relations"), "0");
    assert!(!refused(&sandbox, "table \"\x1b[2J\"", "42P01").contains('\x1b'));
}

#[test]
fn ctl_prints_what_psql_prints() {
    let Some(sandbox) = with_psql("-B 1024") else { return };
    let lines = |text: String| Vec::from_iter(text.lines().map(|line| line.trim_end().to_owned()));
    let theirs = sandbox.psql("-v ON_ERROR_STOP=1").input(TOUR).succeeds().text();
    assert_mentions(&theirs, &["clock_classic_pool_handler | 524288"]);
    assert_eq!(lines(sandbox.ctl("sql").arg(TOUR).succeeds().text()), lines(theirs));
}

#[test]
fn ctl_reads_scripts_as_people_save_them() {
    let sandbox = Sandbox::running("-B 1024");
    let expected = sandbox.ctl("sql").input(TOUR).succeeds().text();
    let windows = format!("\u{feff}{}", TOUR.replace('\n', "\r\n"));
    for bytes in [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        TOUR.replace('\n', "\r").chars().map(|character| character as u8).collect(),
    ] {
        assert_eq!(sandbox.ctl("sql").input(bytes).succeeds().text(), expected);
    }
    sandbox.ctl("sql").input(vec![b' '; 2 << 20]).fails(1, &["54000"]);
}

#[test]
fn a_script_in_an_unknown_encoding_runs_only_if_its_letters_do_not_matter() {
    let sandbox = Sandbox::new();
    sandbox.start("");
    let create = "CREATE BUFFER POOL side HANDLER lru SIZE '128kB';\r\n".as_bytes();
    let cyrillic = b"\xe7\xe0\xea\xe0\xe7\xfb";
    let doubtful = [create, b"CREATE TABLE ", cyrillic].concat();
    sandbox.ctl("sql").input(doubtful).fails(1, &["line 2", "save the statements as UTF-8"]);
    // The pool can be created, so nothing of the refused script has run.
    sandbox.ctl("sql").input([create, b"-- ", cyrillic].concat()).succeeds();
}

#[test]
fn ctl_gives_json_and_stops_at_an_error() {
    let sandbox = Sandbox::new();
    sandbox.ctl("sql checkpoint").fails(1, &["ctl start"]);
    sandbox.start("-B 16");
    let script = "select 1 as a, 'x' as b, null as c;\ndrop table t;\ncreate table t";
    let outcome = sandbox.ctl("sql").arg(script).arg("--json").fails(1, &["line 2", "42P01"]);
    let (columns, rows) = (json!(["a", "b", "c"]), json!([[1, "x", null]]));
    let expected =
        json!([{"command": "SELECT 1", "notices": [], "columns": columns, "rows": rows}]);
    assert_eq!(outcome.json(), expected);
    assert!(!sandbox.path("data/t").exists());
    sandbox.ctl("sql --jsno").fails(2, &["--jsno"]);
    assert!(!sandbox.ctl("sql").arg("select char(27)").succeeds().text().contains('\x1b'));
}
