//! `pagepool policies`, and the policies that a command line can name.

use std::path::Path;

use pagepool::internal::{Cluster, Policies, Policy};
use pagepool_policies::Builtin;
use serde::Serialize;

use crate::output::{self, Failure, Table};

/// A policy from `--policy`, and the library that a daemon needs for it.
#[derive(Clone, Copy)]
pub struct Chosen {
    pub policy: Policy,
    library: Option<&'static str>,
}

impl PartialEq for Chosen {
    fn eq(&self, other: &Self) -> bool {
        (self.name(), self.library) == (other.name(), other.library)
    }
}

impl Chosen {
    pub fn builtins() -> impl Iterator<Item = Self> {
        Builtin::ALL.iter().map(|&policy| Self { policy: Policy::Builtin(policy), library: None })
    }

    /// A name, or the path of a library, which stands for the first policy in it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let builtin = Policies::default();
        if !text.contains('/') {
            let unknown =
                |_| format!("the policies are {}, or the path of a library", builtin.names());
            return Ok(Self {
                policy: builtin.named(text.trim()).map_err(unknown)?,
                library: None,
            });
        }
        let path = std::path::absolute(text)
            .map_err(|error| error.to_string())?
            .to_string_lossy()
            .into_owned();
        let loaded =
            Policies::load(std::slice::from_ref(&path)).map_err(|error| error.to_string())?;
        Ok(Self { policy: loaded.all()[builtin.all().len()], library: Some(path.leak()) })
    }

    pub fn name(self) -> &'static str {
        self.policy.name()
    }

    /// The settings that give a throwaway daemon this policy.
    pub fn settings(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let library = self.library.map(|path| ("shared_preload_libraries", path));
        library.into_iter().chain([("buffer_pool_algorithm", self.name())])
    }
}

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
