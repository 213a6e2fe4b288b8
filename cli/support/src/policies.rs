//! The policies that a command line can name.

use pagepool_engine::cluster::{Policies, Policy};
use pagepool_policies::Builtin;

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
