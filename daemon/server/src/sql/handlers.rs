//! The names that policies have in SQL.

use pagepool_engine::cluster::Cluster;
use pagepool_text::quoted;

use super::error::{Result, SqlError, state};

const HANDLER_SUFFIX: &str = "_pool_handler";
const EXTENSION_PREFIX: &str = "pg_bp_";

/// The name of a policy's handler, as `pg_bufferpool` shows it.
pub fn handler_of(policy: &str) -> String {
    format!("{}{HANDLER_SUFFIX}", policy.replace('-', "_"))
}

/// The policy that a handler stands for.
pub fn policy_of(cluster: &Cluster, handler: &str) -> Result<String> {
    let name = handler.to_lowercase();
    let unknown = format!("handler {} does not exist", quoted(handler));
    let unknown = SqlError::new(state::UNDEFINED_FUNCTION, unknown);
    find(cluster, name.strip_suffix(HANDLER_SUFFIX).unwrap_or(&name), unknown)
}

/// Succeeds if what the extension would bring is there.
pub fn check_extension(cluster: &Cluster, extension: &str) -> Result<()> {
    let unknown = format!("extension {} is not available", quoted(extension));
    let unknown = SqlError::new(state::FEATURE_NOT_SUPPORTED, unknown);
    match extension.to_lowercase().strip_prefix(EXTENSION_PREFIX) {
        Some(policy) => find(cluster, policy, unknown).map(drop),
        None if extension == "pg_buffercache" => Ok(()),
        None => Err(unknown.hint("each policy has one, named as pg_bp_arc is")),
    }
}

fn find(cluster: &Cluster, name: &str, unknown: SqlError) -> Result<String> {
    let plain = |name: &str| name.to_lowercase().replace(['-', '_'], "").replace("two", "2");
    let policies = cluster.policies()?;
    let alike = policies.all().iter().copied().find(|policy| {
        policy.aliases().iter().chain([&policy.name()]).any(|known| plain(known) == plain(name))
    });
    let found = policies.named(name).ok().or(alike).map(|policy| policy.name().to_owned());
    found.ok_or_else(|| {
        let names = Vec::from_iter(policies.all().iter().map(|policy| policy.name())).join(", ");
        unknown.hint(format!("the policies are {names}; shared_preload_libraries adds more"))
    })
}
