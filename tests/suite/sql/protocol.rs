//! The extended query protocol, message by message. `test_sql_drivers.py` has the real drivers.

use super::socket::Client;
use crate::harness::{Sandbox, assert_mentions};

type Message = (u8, Vec<u8>);

fn parse(name: &str, text: &str) -> Message {
    (b'P', format!("{name}\0{text}\0\0\0").into_bytes())
}

/// Parameters and results are all binary or all text.
fn bind(portal: &str, statement: &str, is_binary: bool, values: &[&[u8]]) -> Message {
    let formats = [0, 1, 0, is_binary.into()];
    let mut body = format!("{portal}\0{statement}\0").into_bytes();
    body.extend(formats.into_iter().chain((values.len() as u16).to_be_bytes()));
    for value in values {
        body.extend([&(value.len() as u32).to_be_bytes(), *value].concat());
    }
    body.extend(formats);
    (b'B', body)
}

fn execute(portal: &str, max_rows: u32) -> Message {
    (b'E', [portal.as_bytes(), b"\0", &max_rows.to_be_bytes()].concat())
}

fn raw(kind: u8, body: &[u8]) -> Message {
    (kind, body.to_vec())
}

fn sync(client: &mut Client, messages: &[Message]) -> String {
    messages.iter().for_each(|(kind, body)| client.send(&[*kind], body));
    client.send(b"S", b"");
    client.receive()
}

#[test]
fn a_portal_gives_its_rows_in_parts_until_its_transaction_ends() {
    let sandbox = Sandbox::running("-B 16");
    let client = &mut Client::connect(&sandbox);
    let open = [parse("s", "values ('a'), ('b'), ($1)"), bind("p", "s", false, &[b"c"])];
    sync(client, &[parse("", "begin"), bind("", "", false, &[]), execute("", 0)]);
    assert_eq!(sync(client, &open), "1\n2\nZT\n");
    let row = |text| format!("D\0\x01\0\0\0\x01{text}\n");
    assert_eq!(sync(client, &[execute("p", 2)]), row('a') + &row('b') + "s\nZT\n");
    assert_eq!(sync(client, &[execute("p", 2)]), row('c') + "CSELECT 1\0\nZT\n");
    sync(client, &[parse("", "commit"), bind("", "", false, &[]), execute("", 0)]);
    assert_mentions(&sync(client, &[execute("p", 0)]), &["C34000"]);
    let empty = [parse("", ""), bind("", "", false, &[]), raw(b'D', b"P\0"), execute("", 0)];
    assert_eq!(sync(client, &empty), "1\n2\nn\nI\nZI\n");
}

#[test]
fn an_error_skips_everything_up_to_the_sync() {
    let sandbox = Sandbox::running("-B 16");
    let client = &mut Client::connect(&sandbox);
    sync(client, &[parse("s", "select $1 + 1"), parse("create", "create table t")]);
    for (mistake, sqlstate) in [
        (parse("", "selec"), "42601"),
        (parse("", "select 1; select 2"), "42601"),
        (parse("", "table absent"), "42P01"),
        (parse("", "select $4097"), "54000"),
        (parse("s", "select 1"), "42P05"),
        (parse(&"n".repeat(256), "select 1"), "54000"),
        (bind("", "absent", false, &[]), "26000"),
        (bind("", "s", false, &[]), "08P01"),
        (bind("", "s", false, &[b"one"]), "22P02"),
        (bind("", "s", false, &[b"\xff"]), "22021"),
        (bind("", "s", true, &[b"\x01"]), "22P03"),
        (raw(b'B', b"\0s\0\0\0\0\x01\x7f\xff\xff\xff"), "08P01"),
        (raw(b'P', b"no end"), "08P01"),
        (raw(b'D', b""), "08P01"),
    ] {
        let answer = sync(client, &[mistake, bind("", "create", false, &[]), execute("", 0)]);
        assert_mentions(&answer, &[&format!("C{sqlstate}"), "\nZI\n"]);
        assert_eq!(answer.lines().count(), 2, "{answer}");
    }
    assert!(!sandbox.path("data/t").exists());
    let answer = sync(client, &[bind("", "s", true, &[&64_i64.to_be_bytes()]), execute("", 0)]);
    assert_mentions(&answer, &["\x08\0\0\0\0\0\0\0A\n"]);
}

#[test]
fn statements_and_portals_are_bounded() {
    let sandbox = Sandbox::running("-B 16");
    let client = &mut Client::connect(&sandbox);
    let accepted = |answer: String, kind: &str, sqlstate: &str| {
        assert_mentions(&answer, &[sqlstate]);
        answer.lines().filter(|line| *line == kind).count()
    };
    let statements = Vec::from_iter((0..1001).map(|name| parse(&name.to_string(), "show all")));
    assert_eq!(accepted(sync(client, &statements), "1", "C54000"), 1000);
    let portals = Vec::from_iter((0..65).map(|name| bind(&name.to_string(), "0", false, &[])));
    assert_eq!(accepted(sync(client, &portals), "2", "C54000"), 64);
    assert_eq!(sync(client, &[raw(b'C', b"S0\0"), parse("new", "")]), "3\n1\nZI\n");

    let client = &mut Client::connect(&sandbox);
    let long = format!("--{}", "x".repeat(1_000_000));
    let statements = Vec::from_iter((0..17).map(|name| parse(&name.to_string(), &long)));
    assert_eq!(accepted(sync(client, &statements), "1", "C54000"), 16);
    let mut held = vec![parse("", "select printf('%900000d', 1) from pg_buffercache")];
    for name in 0..12 {
        held.extend([
            bind(&name.to_string(), "", false, &[]),
            raw(b'D', format!("P{name}\0").as_bytes()),
        ]);
    }
    assert_eq!(accepted(sync(client, &held), "2", "C53200"), 11);
}
