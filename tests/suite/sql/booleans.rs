//! A string beside a boolean is read as a boolean.

use super::{ask, refused, with_psql};

#[test]
fn strings_match_booleans_wherever_they_meet() {
    let Some(sandbox) = with_psql("-B 16 -c trickle_write_batch_size=0") else { return };
    let table = sandbox.relation("t", 3);
    (0..3).for_each(|block| drop(table.read(block).unwrap()));
    table.write_at(0, b"x").unwrap();
    let count = |test: &str| format!("select count(*) from pg_buffercache b where {test}");
    let spellings = |all: &str| {
        let queries = all.split(',').map(|it| count(&format!("isdirty = '{it}'")) + ";");
        ask(&sandbox, &String::from_iter(queries))
    };
    assert_eq!(spellings("t,TRUE, yes ,y,on,1,tr"), ["1"; 7].join("\n"));
    assert_eq!(spellings("f,False,no,n,off,of,0"), ["2"; 7].join("\n"));
    for test in [
        "'t' = b.isdirty",
        "(\"isdirty\") <> ('f')",
        "isdirty > 'f'",
        "isdirty is 't' and relname is not 'f'",
        "isdirty::text = 'true'",
        "isdirty in ('t', 'yes')",
        "isdirty not in ('f')",
        "isdirty between 't' and 't'",
        "isdirty is not distinct from 't' and relname = 't'",
        "isdirty = 't'::pg_catalog.bool",
        "isdirty = cast('o' || 'n' as boolean)",
        "coalesce(isdirty, 'f') = 't'",
        "case isdirty when 't' then 't' else 'f' end = 't'",
        "(isdirty and relblocknumber = 0) = 't'",
        "(isdirty, relname) = ('t', 't')",
        "'é\n' <> '' and relname = 't' and isdirty = 't' and 'yes'",
        "bufferid in (select n from (select bufferid n, isdirty d from pg_buffercache) where d = 't')",
        "bufferid = (with c(d, n) as (select isdirty, bufferid from pg_buffercache) \
         select n from c where d = 't')",
        "exists (select 1 from pg_relations r where r.isopen = 't' and b.isdirty = 't')",
    ] {
        assert_eq!(ask(&sandbox, &count(test)), "1", "{test}");
    }
    let text = "select coalesce(isdirty, 'none') from pg_buffercache where relname is null limit 1";
    assert_eq!(ask(&sandbox, text), "none");
    assert_eq!(ask(&sandbox, "select 'no'::boolean, 'no', 1 < 2"), "f|no|1");
    refused(&sandbox, &count("isdirty = 'o'"), "22P02");
    refused(&sandbox, "select relname::boolean, ''::boolean from pg_relations", "22P02");
    for test in ["isdirty like 't'", "isdirty in (select 't')", "isdirty = 't'::text"] {
        refused(&sandbox, &count(test), "42883");
    }
    // Too long to be analysed, and so refused rather than answered wrongly.
    let long = "0 and ".repeat(15_000);
    refused(&sandbox, &count(&format!("{long} 1 or isdirty = 't'")), "0A000");
    assert_eq!(ask(&sandbox, &count(&format!("{long} 1 or isdirty"))), "1");
}
