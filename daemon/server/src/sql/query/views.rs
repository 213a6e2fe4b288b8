//! The views. Each is copied into a table for the query that names it.

use std::collections::BTreeMap;
use std::fs;

use pagepool_admin::{Census, Statistics, is_relation_name, named_pools};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::storage::{Logging, stored_logging};
use rusqlite::{Connection, Statement, params};

use crate::sql::error::{Result, SqlError, state};
use crate::sql::handlers::handler_of;
use crate::sql::settings::daemon_settings;
use crate::sql::types::Type;

pub struct View {
    pub name: &'static str,
    pub columns: &'static str,
    /// Runs the INSERT once for each row. It has the columns that have no default.
    pub fill: fn(&Cluster, &mut Statement) -> Result<()>,
}

pub const VIEWS: &[View] = &[
    View {
        name: "pg_stat_bufferpool",
        columns: "name text, oid int, policy text, nbuffers int, target_buffers int, \
            current_buffers int, oversubscribed int, free int, dirty int, reads int, hits int, \
            evictions int, writes int, dirty_evictions int, hit_ratio real",
        fill: pool_counters,
    },
    View {
        name: "pg_bufferpool",
        columns: "oid int, bpname text, bphandler text, bpsize int, bpremainder boolean",
        fill: pools,
    },
    View {
        name: "pg_buffercache",
        columns: "bufferid int, pool text, relname text, relblocknumber int, isdirty boolean, \
            usagecount int, pinning_backends int",
        fill: frames,
    },
    View {
        name: "pg_relations",
        columns: "relname text, bytes int, pool text, buffer_pool text, \
            overflow_buffer_pool text, overflow_bytes int, resident int, dirty int, isopen boolean, \
            logged boolean, checksums boolean",
        fill: relations,
    },
    View {
        name: "pg_stat_log",
        columns: "written_bytes int, unflushed_bytes int, replay_bytes int, syncs int",
        fill: log,
    },
    View {
        name: "pg_stat_cache",
        columns: "name text, pool text, hits int, misses int, entries int, bytes int, frames int",
        fill: caches,
    },
    View {
        name: "pg_stat_activity",
        columns: "pid int, slot int, backend_type text, pins int",
        fill: backends,
    },
    View { name: "pg_settings", columns: "name text, setting text", fill: settings },
];

impl View {
    pub fn typed_columns(&self) -> impl Iterator<Item = (&'static str, Option<Type>)> {
        self.columns.split(',').filter_map(|column| {
            let mut words = column.split_whitespace();
            Some((words.next()?, Type::declared(words.next()?)))
        })
    }

    pub fn create(&self, database: &Connection) -> Result<()> {
        Ok(database.execute_batch(&format!("CREATE TABLE {} ({})", self.name, self.columns))?)
    }

    pub fn copy(&self, cluster: &Cluster, database: &Connection) -> Result<()> {
        let given = self.columns.split(',').filter(|column| !column.contains(" default "));
        let names = Vec::from_iter(given.filter_map(|column| column.split_whitespace().next()));
        let (places, names) = (vec!["?"; names.len()].join(","), names.join(","));
        let insert = format!("INSERT INTO {} ({names}) VALUES ({places})", self.name);
        database.execute_batch("BEGIN")?;
        (self.fill)(cluster, &mut database.prepare(&insert)?)?;
        Ok(database.execute_batch("COMMIT")?)
    }
}

fn pool_counters(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    for pool in cluster.stats().pools {
        let accesses = pool.hits + pool.reads;
        insert.execute(params![
            pool.name,
            pool.oid,
            pool.policy,
            pool.nbuffers,
            pool.target_buffers,
            pool.nbuffers,
            pool.oversubscribed,
            pool.free,
            pool.dirty,
            pool.reads,
            pool.hits,
            pool.evictions,
            pool.writes,
            pool.dirty_evictions,
            (accesses > 0).then(|| pool.hits as f64 / accesses as f64),
        ])?;
    }
    Ok(())
}

fn log(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    let log = pagepool_admin::redo::stats(cluster);
    insert.execute((log.written_bytes, log.unflushed_bytes, log.replay_bytes, log.syncs))?;
    Ok(())
}

fn caches(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    for it in cluster.caches() {
        insert.execute((it.name, it.pool, it.hits, it.misses, it.entries, it.bytes, it.frames))?;
    }
    Ok(())
}

fn pools(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    let records = named_pools::catalog(cluster)?.pools;
    for pool in cluster.stats().pools {
        let is_remainder = records.iter().any(|record| record.oid == pool.oid && record.remainder);
        let bytes = pool.target_buffers * u64::from(cluster.geometry().page_size);
        insert.execute((pool.oid, pool.name, handler_of(&pool.policy), bytes, is_remainder))?;
    }
    Ok(())
}

fn frames(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    for frame in cluster.frames() {
        let has_page = frame.relation.is_some();
        insert.execute(params![
            frame.frame + 1,
            frame.pool,
            frame.relation,
            has_page.then_some(frame.block),
            has_page.then_some(frame.dirty),
            has_page.then_some(frame.usage),
            frame.pins,
        ])?;
    }
    Ok(())
}

/// Both forks of a relation.
#[derive(Default)]
pub struct Table {
    pub name: String,
    pub bytes: Option<u64>,
    pub overflow_bytes: Option<u64>,
    /// The pools that the forks are assigned to.
    pub main_pool: Option<String>,
    pub overflow_pool: Option<String>,
    /// The main fork's, if it is open.
    pool: Option<String>,
    resident: u64,
    dirty: u64,
}

fn relations(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    let logging_of = stored_logging(cluster.dir());
    for table in tables(cluster)? {
        let logging = logging_of(&table.name);
        insert.execute(params![
            table.name,
            table.bytes,
            table.pool.as_deref().or(table.main_pool.as_deref()).unwrap_or("default"),
            table.main_pool,
            table.overflow_pool,
            table.overflow_bytes,
            table.resident,
            table.dirty,
            table.pool.is_some(),
            logging != Logging::Unlogged,
            logging == Logging::Checksummed,
        ])?;
    }
    Ok(())
}

pub fn tables(cluster: &Cluster) -> Result<Vec<Table>> {
    let mut relations = files(cluster)?;
    for fork in cluster.relations() {
        let forks = relations.entry(fork.name).or_default();
        if fork.is_overflow {
            forks.overflow_bytes = Some(fork.bytes);
        } else {
            (forks.bytes, forks.pool) = (Some(fork.bytes), Some(fork.pool));
        }
        forks.resident += fork.resident;
        forks.dirty += fork.dirty;
    }
    let pools = cluster.stats().pools;
    let pool_name = |oid| pools.iter().find(|pool| pool.oid == oid).map(|pool| pool.name.clone());
    for (name, assignment) in named_pools::catalog(cluster)?.assignments {
        let table = relations.entry(name).or_default();
        table.main_pool = assignment.main.and_then(pool_name);
        table.overflow_pool = assignment.overflow.and_then(pool_name);
    }
    Ok(relations.into_iter().map(|(name, table)| Table { name, ..table }).collect())
}

/// The files in the data directory that could be opened as relations.
fn files(cluster: &Cluster) -> Result<BTreeMap<String, Table>> {
    let entries = fs::read_dir(cluster.dir().path()).map_err(|error| {
        SqlError::new(state::IO_ERROR, format!("could not list the data directory: {error}"))
    })?;
    let files = entries.flatten().filter_map(|entry| {
        let name = entry.file_name().into_string().ok().filter(|name| is_relation_name(name))?;
        let bytes = entry.metadata().ok().filter(fs::Metadata::is_file)?.len();
        Some((name, Table { bytes: Some(bytes), ..Table::default() }))
    });
    Ok(files.collect())
}

fn backends(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    cluster.reap_dead();
    for backend in cluster.backends() {
        insert.execute((backend.pid, backend.slot, backend.kind.to_string(), backend.pins))?;
    }
    Ok(())
}

fn settings(cluster: &Cluster, insert: &mut Statement) -> Result<()> {
    for setting in daemon_settings(cluster)? {
        insert.execute(setting)?;
    }
    Ok(())
}
