//! Adapts the queries behind psql's backslash commands, where they need more than SQLite has.

use std::sync::LazyLock;

use super::lexer::{self, Kind, Token};

/// Phrases of those queries, each with what it comes to here.
const PHRASES: &[(&str, &str)] = &[
    ("|| array(select 'toast.' || x from pg_catalog.unnest(tc.reloptions) x)", ""),
    (
        "array(select b.rolname from pg_catalog.pg_auth_members m join pg_catalog.pg_roles b \
         on (m.roleid = b.oid) where m.member = r.oid)",
        "'{}'",
    ),
    ("pg_catalog.pg_table_size(c.oid)", "c.relbytes"),
    ("pg_catalog.pg_database_size(d.datname)", "(select total(relbytes) from pg_class)"),
    ("pg_catalog.current_setting(s.name)", "s.setting"),
    ("where s.source <> 'default' and s.setting is distinct from s.boot_val", ""),
    ("operator(pg_catalog.~)", "regexp"),
    ("collate pg_catalog.default", ""),
];

/// The catalogs of features that no table here has.
const FEATURES: &[&str] =
    &["pg_policy", "pg_statistic_ext", "pg_publication", "pg_inherits", "pg_rewrite"];

type Tokens = Vec<Token<'static>>;

/// The tokens of a query, with psql's phrases replaced.
pub fn adapt<'a>(query: &[Token<'a>]) -> Vec<Token<'a>> {
    static REPLACEMENTS: LazyLock<Vec<(Tokens, Tokens)>> =
        LazyLock::new(|| PHRASES.iter().map(|(old, new)| (tokens(old), tokens(new))).collect());
    if asks_for_a_feature(query) {
        return tokens("select null where false");
    }
    let (mut adapted, mut rest) = (Vec::new(), query);
    while let [first, ..] = rest {
        let is_next = |phrase: &[Token]| {
            rest.len() >= phrase.len() && phrase.iter().zip(rest).all(|(a, b)| a.is(b.text))
        };
        let found = REPLACEMENTS.iter().find(|(old, _)| is_next(old));
        match found {
            // At the place of the phrase, which is where an error should point.
            Some((_, new)) => {
                adapted.extend(new.iter().map(|it| Token { offset: first.offset, ..*it }))
            }
            None => adapted.push(*first),
        }
        rest = &rest[found.map_or(1, |(old, _)| old.len())..];
    }
    adapted
}

/// The tables that a query reads as `pg_catalog.name`, which is how psql writes them.
pub fn catalogs(query: &[Token]) -> impl Iterator<Item = String> {
    let is_catalog = |it: &&[Token]| {
        it[0].is_any(&["from", "join", ","]) && it[1].is("pg_catalog") && it[2].is(".")
    };
    let is_call = |index: usize| query.get(index + 4).is_some_and(|next| next.is("("));
    let found =
        query.windows(4).enumerate().filter(move |(at, it)| is_catalog(it) && !is_call(*at));
    found.map(|(_, it)| it[3].value())
}

/// `\d NAME` asks, by the table's number in quotes, for its policies, parents and so on.
fn asks_for_a_feature(query: &[Token]) -> bool {
    let is_oid = |it: &Token| it.kind == Kind::String && it.value().parse::<u32>().is_ok();
    catalogs(query).any(|name| FEATURES.contains(&name.as_str())) && query.iter().any(is_oid)
}

fn tokens(text: &'static str) -> Tokens {
    lexer::tokens(text).unwrap_or_default()
}
