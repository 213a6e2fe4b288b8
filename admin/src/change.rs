//! The statements about pools: what each may do, and how it changes the catalog.

use crate::census::Census;
use crate::raw;
use pagepool::{Error, Result};
use pagepool_engine::cluster::Cluster;
use pagepool_engine::error::Refusal;
use pagepool_engine::pools::{DEFAULT_NAME, DEFAULT_OID, MAX_NAMED_POOLS, RECYCLE_NAME};
use pagepool_engine::relations::{Assignment, Catalog, PoolRecord, frame_budget, recycle_target};
use pagepool_engine::storage::Location;
use pagepool_shmem::limits::{MAX_NAME, MIN_POOL_FRAMES};

/// A change to the pools.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Change {
    /// Without a size, the pool takes all that is left.
    CreatePool {
        name: String,
        policy: String,
        bytes: Option<u64>,
    },
    Resize {
        name: String,
        bytes: u64,
    },
    SetPolicy {
        name: String,
        policy: String,
    },
    Rename {
        name: String,
        to: String,
    },
    /// With `restrict` it is refused while relations use the pool.
    DropPool {
        name: String,
        restrict: bool,
    },
    /// For each fork: `None` leaves it, and `Some(None)` resets it.
    Assign {
        relation: String,
        main: Option<Option<String>>,
        overflow: Option<Option<String>>,
    },
    /// For a relation that has been renamed.
    MoveAssignment {
        relation: String,
        to: String,
    },
}

const UNDEFINED: &str = "42704";
const DUPLICATE: &str = "42710";
const RESERVED: &str = "42939";
const HAS_DEPENDENTS: &str = "2BP01";
const IN_USE: &str = "55006";
const NO_ROOM: &str = "53400";
const BAD_VALUE: &str = "22023";

fn refuse<T>(sqlstate: &'static str, message: String, hint: impl Into<String>) -> Result<T> {
    Err(Error::Refused(Box::new(Refusal { sqlstate, message, hint: Some(hint.into()) })))
}

fn ensure_not_built_in(name: &str) -> Result<()> {
    let settings = match name.to_lowercase().as_str() {
        DEFAULT_NAME => "shared_buffers and buffer_pool_algorithm",
        RECYCLE_NAME => "recycle_pool_buffers",
        _ => return Ok(()),
    };
    refuse(
        RESERVED,
        format!("buffer pool {name:?} is built in, and cannot be created, altered or dropped"),
        format!("set {settings} instead"),
    )
}

fn position_of(catalog: &Catalog, name: &str) -> Result<usize> {
    ensure_not_built_in(name)?;
    catalog.pools.iter().position(|pool| pool.name == name).map_or_else(
        || {
            refuse(
                UNDEFINED,
                format!("buffer pool {name:?} does not exist"),
                "pg_bufferpool lists the pools",
            )
        },
        Ok,
    )
}

fn ensure_name_is_free(catalog: &Catalog, name: &str) -> Result<()> {
    ensure_not_built_in(name)?;
    if !(1..=MAX_NAME).contains(&name.len()) || name.contains(char::is_control) {
        return refuse(
            BAD_VALUE,
            format!("{name:.80?} cannot be a pool's name"),
            "use 1 to 63 bytes and no control characters",
        );
    }
    if catalog.pools.iter().any(|pool| pool.name == name) {
        return refuse(
            DUPLICATE,
            format!("buffer pool {name:?} already exists"),
            "choose another name, or use ALTER BUFFER POOL",
        );
    }
    Ok(())
}

/// The oid that an assignment to `pool` records.
fn oid_for(catalog: &Catalog, pool: Option<&str>) -> Result<Option<u32>> {
    match pool {
        Some(name) if name.eq_ignore_ascii_case(DEFAULT_NAME) => Ok(Some(DEFAULT_OID)),
        Some(name) => Ok(Some(catalog.pools[position_of(catalog, name)?].oid)),
        None => Ok(None),
    }
}

/// Checks `change`, and makes it in `catalog`.
pub(crate) fn apply(cluster: &Cluster, change: &Change, catalog: &mut Catalog) -> Result<()> {
    match change {
        Change::CreatePool { name, policy, bytes } => {
            ensure_name_is_free(catalog, name)?;
            if let Some(first) = catalog.pools.iter().find(|pool| pool.remainder && bytes.is_none())
            {
                let message = format!("buffer pool {:?} is the REMAINDER pool already", first.name);
                return refuse(DUPLICATE, message, "drop it, or give this pool a SIZE");
            }
            if catalog.pools.len() >= MAX_NAMED_POOLS {
                return refuse(
                    NO_ROOM,
                    format!("there are {MAX_NAMED_POOLS} named pools already"),
                    "drop one",
                );
            }
            let (policy, remainder) = (policy_name(cluster, policy)?, bytes.is_none());
            let bytes = grant(cluster, catalog, name, *bytes)?;
            let oid = catalog.take_oid();
            catalog.pools.push(PoolRecord { oid, name: name.clone(), policy, bytes, remainder });
        }
        Change::Resize { name, bytes } => {
            let position = position_of(catalog, name)?;
            catalog.pools[position].bytes = grant(cluster, catalog, name, Some(*bytes))?;
        }
        Change::SetPolicy { name, policy } => {
            let position = position_of(catalog, name)?;
            catalog.pools[position].policy = policy_name(cluster, policy)?;
        }
        Change::Rename { name, to } => {
            let position = position_of(catalog, name)?;
            ensure_name_is_free(catalog, to)?;
            catalog.pools[position].name.clone_from(to);
        }
        Change::DropPool { name, restrict } => {
            let position = position_of(catalog, name)?;
            let oid = Some(catalog.pools.remove(position).oid);
            ensure_droppable(cluster, catalog, name, oid.filter(|_| *restrict))?;
            for Assignment { main, overflow } in catalog.assignments.values_mut() {
                // An overflow fork with no pool of its own would follow its main fork.
                let default = main.filter(|_| *main != oid).and(Some(DEFAULT_OID));
                *overflow = if *overflow == oid { default } else { *overflow };
                *main = main.filter(|_| *main != oid);
            }
        }
        Change::Assign { relation, main, overflow } => {
            Location::name(relation)?;
            let old = catalog.assignments.get(relation).copied().unwrap_or_default();
            let choose = |new: &Option<Option<String>>, old| {
                new.as_ref().map_or(Ok(old), |pool| oid_for(catalog, pool.as_deref()))
            };
            let assignment = Assignment {
                main: choose(main, old.main)?,
                overflow: choose(overflow, old.overflow)?,
            };
            catalog.assignments.insert(relation.clone(), assignment);
        }
        Change::MoveAssignment { relation, to } => {
            let assignment = catalog.assignments.remove(relation).unwrap_or_default();
            catalog.assignments.insert(to.clone(), assignment);
        }
    }
    catalog.assignments.retain(|_, assignment| *assignment != Assignment::default());
    Ok(())
}

fn policy_name(cluster: &Cluster, name: &str) -> Result<String> {
    let policies = cluster.policies()?;
    policies.named(name).map(|policy| policy.name().to_owned()).or_else(|_| {
        refuse(
            UNDEFINED,
            format!("handler {name:?} does not exist"),
            format!("the handlers are {}", policies.names()),
        )
    })
}

/// The size that the pool `name` gets: `wanted` in whole pages, or all that is left.
fn grant(cluster: &Cluster, catalog: &Catalog, name: &str, wanted: Option<u64>) -> Result<u64> {
    let page = raw::segment(cluster).page_size() as u64;
    let others =
        catalog.pools.iter().filter(|pool| pool.name != name).map(|pool| pool.bytes / page);
    let left = others
        .fold(u64::from(frame_budget(cluster) - recycle_target(cluster)), u64::saturating_sub)
        * page;
    let least = u64::from(MIN_POOL_FRAMES) * page;
    let bytes = wanted.map_or(left.max(least), |bytes| bytes / page * page);
    let old = catalog.pools.iter().find(|pool| pool.name == name).map_or(0, |pool| pool.bytes);
    if bytes < least {
        let message =
            format!("a pool needs at least {MIN_POOL_FRAMES} frames, which is {least} bytes");
        return refuse(BAD_VALUE, message, "a bare number is bytes; give a unit, as in '64MB'");
    }
    if bytes > left.max(old) {
        let message =
            format!("buffer pool {name:?} asks for {bytes} bytes, and only {left} bytes are left");
        return refuse(
            NO_ROOM,
            message,
            "shrink another pool, lower default_pool_min_buffers, or raise shared_buffers",
        );
    }
    Ok(bytes)
}

fn ensure_droppable(
    cluster: &Cluster,
    catalog: &Catalog,
    name: &str,
    restricted: Option<u32>,
) -> Result<()> {
    let uses_it = |assignment: &Assignment| {
        restricted.is_some() && [assignment.main, assignment.overflow].contains(&restricted)
    };
    if let Some((relation, _)) =
        catalog.assignments.iter().find(|(_, assignment)| uses_it(assignment))
    {
        let message = format!("relation {relation:?} uses buffer pool {name:?}");
        return refuse(
            HAS_DEPENDENTS,
            message,
            "leave out RESTRICT to send its relations to the default pool",
        );
    }
    cluster.reap_dead();
    match cluster.frames().iter().filter(|frame| frame.pool == name && frame.pins > 0).count() {
        0 => Ok(()),
        pinned => refuse(
            IN_USE,
            format!("buffer pool {name:?} has {pinned} pinned frames"),
            "try again when they are released",
        ),
    }
}
