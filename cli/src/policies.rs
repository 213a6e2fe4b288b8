//! `pagepool policies`.

use std::path::Path;

use pagepool_cli_support::output;
use pagepool_cli_support::output::{Failure, Table};
use pagepool_engine::cluster::{Cluster, Policies, Policy};
use serde::Serialize;

#[derive(Serialize)]
struct Listing {
    name: &'static str,
    aliases: &'static [&'static str],
    summary: &'static str,
}

/// With `dir`, the policies of the daemon there.
pub fn list(dir: Option<&Path>, json: bool) -> Result<(), Failure> {
    let policies = dir.map_or_else(
        || Ok(Policies::default()),
        |dir| Cluster::connect(dir)?.policies().cloned(),
    )?;
    let listing = |policy: &Policy| Listing {
        name: policy.name(),
        aliases: policy.aliases(),
        summary: policy.summary(),
    };
    let listings = Vec::from_iter(policies.all().iter().map(listing));
    if json {
        return output::print_json(&listings);
    }
    let mut table = Table::new(["policy", "when to choose it"]);
    for Listing { name, aliases, summary } in listings {
        table.row([&[&[name], aliases].concat().join(", "), summary]);
    }
    output::print(&table.to_string())
}
