//! psql's backslash commands.

use super::{ask, refused, with_psql};
use crate::harness::assert_mentions;

#[test]
fn tables_and_views_are_listed_and_described() {
    let Some(sandbox) = with_psql("-B 256") else { return };
    sandbox.write("data/a.b", "12345");
    ask(&sandbox, "create buffer pool p handler lru size '256kB'");
    ask(&sandbox, "create table axb with (buffer_pool = p); create table \"Other\"");
    let names = |command: &str| {
        let listing = ask(&sandbox, command);
        Vec::from_iter(listing.lines().filter_map(|line| line.split('|').nth(1))).join(" ")
    };
    assert_eq!(names(r"\dt"), "Other a.b axb");
    assert_eq!(names(r"\dt public.a*"), "a.b axb");
    assert_eq!(names(r#"\dt "a.b""#), "a.b");
    assert_eq!(
        names(r"\dv pg_stat_*"),
        "pg_stat_activity pg_stat_bufferpool pg_stat_cache pg_stat_log"
    );
    assert_eq!(names(r"\di"), "");
    for (command, parts) in [
        (r"\d", &["axb", "table", "pg_buffercache", "view"][..]),
        (r"\dt+", &["5 bytes"]),
        (r"\d axb", &["Table \"public.axb\""]),
        (r"\d+ axb", &["Options: buffer_pool=p"]),
        (r"\d pg_buffercache", &["View", "isdirty", "boolean"]),
        (r"\d+ pg_stat_*", &["backend_type", "double precision"]),
        (r"\l", &["pagepool", "UTF8"]),
        (r"\l+ page*", &["5 bytes"]),
        (r"\dn+", &["public"]),
        (r"\du+", &["Superuser"]),
        (r"\dconfig", &["page_size", "8kB"]),
        (r"\dconfig shared_b*", &["256 frames"]),
    ] {
        assert_mentions(&sandbox.psql("-c").arg(command).succeeds().text(), parts);
    }
    assert_mentions(&sandbox.psql("-c").arg(r"\d absent").exits_with(1).stderr, &["Did not find"]);
}

#[test]
fn other_commands_say_what_to_use() {
    let Some(sandbox) = with_psql("-B 16") else { return };
    for command in [r"\df", r"\dx", r"\dp", r"\dT", r"\db", r"\do", r"\dRp", r"\dD"] {
        assert_mentions(&refused(&sandbox, command, "0A000"), &["not supported", r"\dt"]);
    }
    assert_mentions(&refused(&sandbox, r"\copy pg_settings to stdout", "0A000"), &["--csv"]);
}
