//! A transaction refuses whatever it could not roll back.

use super::socket::Client;
use super::{ask, notices, refused, with_psql};
use crate::harness::{Sandbox, assert_mentions};

const CHANGES: [&str; 8] = [
    "drop table t",
    "create table u",
    "alter table t set (buffer_pool = p)",
    "create buffer pool q handler lru size '256kB'",
    "alter buffer pool p rename to q",
    "alter buffer pool default set handler lru",
    "drop buffer pool p",
    "discard all",
];
const SET_UP: &str = "create table t; create buffer pool p handler lru size '256kB'";
const STATE: &str = "select relname, pool from pg_relations; table pg_bufferpool";

#[test]
fn nothing_that_is_rolled_back_takes_effect() {
    let Some(sandbox) = with_psql("-B 256") else { return };
    ask(&sandbox, SET_UP);
    let before = ask(&sandbox, STATE);
    for change in CHANGES {
        let script = format!("begin; {change}; rollback;");
        refused(&sandbox, &script, "25001");
        sandbox.ctl("sql").arg(&script).fails(1, &["25001", "inside a transaction"]);
        refused(&sandbox, &format!("{change}; select 1; abort"), "25001");
        // From a file, psql goes on after each error.
        let script = format!("start transaction; {change}; {change}; commit;");
        let outcome = sandbox.psql("-At").input(script).succeeds();
        assert_eq!(outcome.text(), "START TRANSACTION\nROLLBACK\n");
        assert_mentions(&outcome.stderr, &["cannot be rolled back", "transaction is aborted"]);
    }
    sandbox.psql("-1 -c").arg(CHANGES[0]).exits_with(1);
    assert_eq!(ask(&sandbox, STATE), before);
}

#[test]
fn changes_outside_a_transaction_take_effect() {
    let sandbox = Sandbox::running("-B 64");
    let script = "create table a; begin; select 1; rollback; create table b; commit";
    let results = sandbox.ctl("sql --json").arg(script).succeeds().json();
    assert_eq!(results[5]["notices"][0], "there is no transaction in progress");
    assert!(sandbox.path("data/a").exists() && sandbox.path("data/b").exists());
}

#[test]
fn every_spelling_gives_its_tag_and_status() {
    let sandbox = Sandbox::running("-B 16");
    let mut client = Client::connect(&sandbox);
    for (statement, answer, status) in [
        ("savepoint a", "C25P01", 'I'),
        ("commit and chain", "C25P01", 'I'),
        ("end", "WARNING", 'I'),
        ("BEGIN WORK ISOLATION LEVEL REPEATABLE READ, READ ONLY NOT DEFERRABLE", "CBEGIN", 'T'),
        ("begin transaction", "C25001", 'T'),
        ("checkpoint; set transaction read write; savepoint a", "CSAVEPOINT", 'T'),
        ("savepoint b; selec", "C42601", 'E'),
        ("select 1", "C25P02", 'E'),
        ("release a", "C25P02", 'E'),
        ("rollback to b", "C3B001", 'E'),
        ("rollback work to savepoint A", "CROLLBACK", 'T'),
        ("savepoint b; release savepoint a", "CRELEASE", 'T'),
        ("rollback to b", "C3B001", 'E'),
        ("commit and chain", "CROLLBACK", 'T'),
        ("end transaction and no chain", "CCOMMIT", 'I'),
        ("begin immediate; abort work", "CROLLBACK", 'I'),
        ("commit prepared 'x'", "C0A000", 'I'),
        (&format!("begin; {}", "savepoint s;".repeat(10_001)), "C54000", 'E'),
    ] {
        client.send(b"Q", format!("{statement}\0").as_bytes());
        assert_mentions(&client.receive(), &[answer, &format!("\nZ{status}\n")]);
    }
}

#[test]
fn settings_are_rolled_back() {
    let Some(sandbox) = with_psql("-B 16") else { return };
    let timeout_after = |script: &str| {
        let script = script.replace('@', "statement_timeout") + "; show statement_timeout";
        ask(&sandbox, &script).lines().last().unwrap().to_owned()
    };
    assert_eq!(timeout_after("begin; set @ = '5s'; rollback"), "30s");
    assert_eq!(timeout_after("begin; set @ = '5s'; set local @ = '6s'"), "6s");
    assert_eq!(timeout_after("begin; set @ = '5s'; set local @ = '6s'; commit"), "5s");
    assert_eq!(timeout_after("begin; set @ = '5s'; savepoint a; reset @; rollback to a"), "5s");
    assert_eq!(timeout_after("set @ = '5s'; discard all"), "30s");
    assert_mentions(&notices(&sandbox, "rollback"), &["WARNING", "no transaction"]);
}
