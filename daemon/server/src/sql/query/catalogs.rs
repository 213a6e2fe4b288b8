//! As much of PostgreSQL's system catalogs as psql reads to list and describe tables and views.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use pagepool_engine::cluster::Cluster;
use rusqlite::{Statement, params};

use super::functions::{DATABASE, owner};
use super::views::{self, VIEWS, View};
use crate::sql::error::Result;

/// The number of the only schema, role, database and tablespace.
const ONLY: u32 = 1;
const FIRST_VIEW: u32 = 100;
const FIRST_TABLE: u32 = 1 << 14;

pub const CATALOGS: &[View] = &[
    View {
        name: "pg_class",
        columns: "oid int, relname text, relkind text, relbytes int, reloptions text, \
            relnamespace int default 1, relowner int default 1, relam int default 0, relchecks int default 0, \
            relhasindex boolean default 0, relhasrules boolean default 0, \
            relhastriggers boolean default 0, relrowsecurity boolean default 0, \
            relforcerowsecurity boolean default 0, relispartition boolean default 0, \
            reltablespace int default 0, reloftype int default 0, reltoastrelid int default 0, \
            relpersistence text default 'p', relreplident text default 'd'",
        fill: classes,
    },
    View {
        name: "pg_attribute",
        columns: "attrelid int, attnum int, attname text, atttypid text, atttypmod int default -1, \
            attnotnull boolean default 0, atthasdef boolean default 0, \
            attisdropped boolean default 0, attcollation int default 0, \
            attidentity text default '', attgenerated text default '', \
            attstorage text default 'p', attcompression text default '', \
            attstattarget int default -1",
        fill: attributes,
    },
    View {
        name: "pg_namespace",
        columns: "oid int, nspname text, nspowner int, nspacl text default null",
        fill: |_, insert| Ok(insert.execute((ONLY, "public", ONLY)).map(drop)?),
    },
    View {
        name: "pg_database",
        columns: "oid int, datname text, datdba int default 1, encoding int default 6, \
            datcollate text default 'C', datctype text default 'C', \
            daticulocale text default null, datlocprovider text default 'c', \
            datacl text default null, dattablespace int default 1",
        fill: |_, insert| Ok(insert.execute((ONLY, DATABASE)).map(drop)?),
    },
    View {
        name: "pg_tablespace",
        columns: "oid int, spcname text",
        fill: |_, insert| Ok(insert.execute((ONLY, "pg_default")).map(drop)?),
    },
    View {
        name: "pg_roles",
        columns: "oid int, rolname text, rolsuper boolean default 1, rolinherit boolean default 1, \
            rolcreaterole boolean default 0, rolcreatedb boolean default 0, \
            rolcanlogin boolean default 1, rolconnlimit int default -1, \
            rolvaliduntil text default null, rolreplication boolean default 0, \
            rolbypassrls boolean default 0",
        fill: |_, insert| Ok(insert.execute((ONLY, owner())).map(drop)?),
    },
    empty("pg_am", "oid int, amname text"),
    empty("pg_attrdef", "adrelid int, adnum int, adbin text"),
    empty("pg_collation", "oid int, collname text"),
    empty("pg_index", "indexrelid int, indrelid int"),
    empty("pg_type", "oid int, typcollation int"),
];

const fn empty(name: &'static str, columns: &'static str) -> View {
    View { name, columns, fill: |_, _| Ok(()) }
}

fn classes(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    for (oid, view) in (FIRST_VIEW..).zip(VIEWS) {
        insert.execute(params![oid, view.name, "v", 0, None::<&str>])?;
    }
    let mut taken = HashSet::new();
    for table in views::tables(cluster)? {
        // From the name, because psql finds the number in one query and uses it in the next.
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(&table.name);
        let mut oid = FIRST_TABLE + (hash >> 34) as u32;
        while !taken.insert(oid) {
            oid += 1;
        }
        let options =
            [("buffer_pool", table.main_pool), ("overflow_buffer_pool", table.overflow_pool)];
        let options =
            options.into_iter().filter_map(|(name, pool)| Some(format!("{name}={}", pool?)));
        let options = Some(Vec::from_iter(options).join(", ")).filter(|text| !text.is_empty());
        let bytes = table.bytes.unwrap_or(0) + table.overflow_bytes.unwrap_or(0);
        insert.execute(params![oid, table.name, "r", bytes, options])?;
    }
    Ok(())
}

fn attributes(_: &Cluster, insert: &mut Statement) -> Result<()> {
    for (oid, view) in (FIRST_VIEW..).zip(VIEWS) {
        for (number, (name, of_type)) in (1..).zip(view.typed_columns()) {
            insert.execute((oid, number, name, of_type.map(|it| it.name())))?;
        }
    }
    Ok(())
}
