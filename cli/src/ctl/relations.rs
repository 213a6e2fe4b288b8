//! The commands of `ctl` that act on one relation.

use std::path::Path;

use pagepool::{Access, Backend};
use pagepool_admin::overrule_outside_change;
use pagepool_engine::cluster::{BackendKind, Cluster};

use super::{Outcome, succeed};
use crate::relation::Target;

/// A reserved slot, so that these work when clients have taken all of theirs.
pub fn attach(dir: &Path) -> pagepool::Result<Backend> {
    pagepool_admin::attach(&Cluster::connect(dir)?, BackendKind::Maintenance)
}

pub fn prewarm(dir: &Path, target: &Target) -> Outcome {
    let relation = target.open_to_read(&attach(dir)?)?;
    let loaded = relation.prefetch(..)?;
    succeed(&format!("loaded {loaded} of its {} pages", relation.blocks()?))
}

pub fn evict(dir: &Path, target: &Target) -> Outcome {
    match target.open_to_read(&attach(dir)?)?.evict_all()? {
        0 => succeed("none of its pages is in the pool now"),
        held => {
            Err(format!("{held} of its pages are in use and stay; the others are evicted").into())
        }
    }
}

pub fn clear_error(dir: &Path, name: &str) -> Outcome {
    let backend = match attach(dir) {
        Err(stopped @ pagepool::Error::NotRunning { .. }) => {
            return super::offline::recover_anyway(dir, name)
                .unwrap_or_else(|| Err(stopped.into()));
        }
        backend => backend?,
    };
    // An overflow fork is named by its file, which no relation's name can be.
    let is_file = name.starts_with(['/', '.']);
    let open = || match is_file {
        true => backend.open_path(dir.join(name), Access::ReadOnly),
        false => backend.open(name),
    };
    let relation = match open() {
        Err(pagepool::Error::FileChanged { path, .. }) => {
            overrule_outside_change(&backend, &path).and_then(|()| open())
        }
        relation => relation,
    };
    relation?.clear_sync_error()?;
    succeed("error cleared; the pages of that relation that are in the pool will be written again")
}
