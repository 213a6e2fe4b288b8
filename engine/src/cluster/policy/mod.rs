//! The policies that a process can run: the built-in ones, and those of the libraries it loads.

#[allow(unsafe_code)]
mod external;

use crate::error::{Error, Result};
use external::External;
use pagepool_policies::{Builtin, Frames, Hint, Notice};
use pagepool_shmem::Header;
use pagepool_shmem::limits::MAX_LIBRARY_TEXT;

/// A replacement policy. Its methods are those of [`pagepool_policies::Policy`].
#[derive(Clone, Copy)]
pub enum Policy {
    /// One of ours.
    Builtin(Builtin),
    /// One from a library.
    External(External),
}

macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[inline]
        #[allow(missing_docs)]
        pub fn $name(self, $($argument: $type),*) $(-> $result)? {
            match self {
                Self::Builtin(policy) => policy.$name($($argument),*),
                Self::External(policy) => policy.$name($($argument),*),
            }
        }
    )*};
}

impl Policy {
    forward! {
        fn name() -> &'static str;
        fn summary() -> &'static str;
        fn on_hit() -> Notice;
        fn on_release() -> Notice;
        fn evicts() -> bool;
        fn state_size(size: u32) -> usize;
        fn hit(state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames);
        fn release(state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames);
        fn load(state: &mut [u8], size: u32, frame: u32, page: u64, hint: Hint, frames: &mut impl Frames);
        fn replace(state: &mut [u8], size: u32, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32>;
        fn freed(state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames);
        fn rejected(state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames);
    }

    /// A library's policy hears that the frame was freed.
    pub fn evicted(
        self,
        state: &mut [u8],
        size: u32,
        frame: u32,
        page: u64,
        frames: &mut impl Frames,
    ) {
        match self {
            Self::Builtin(policy) => policy.evicted(state, size, frame, page, frames),
            Self::External(policy) => policy.freed(state, size, frame, frames),
        }
    }

    /// Its other names.
    pub fn aliases(self) -> &'static [&'static str] {
        match self {
            Self::Builtin(policy) => &policy.names()[1..],
            Self::External(_) => &[],
        }
    }

    /// Zeroes `state` and prepares it.
    pub fn init(self, state: &mut [u8], size: u32, frames: &mut impl Frames) {
        match self {
            Self::Builtin(policy) => policy.init(state, size),
            Self::External(policy) => policy.init(state, size, frames),
        }
    }

    /// The frames that are next to be evicted and that `wanted` accepts, up to `count` of them,
    /// from a look at about `limit`.
    pub fn coldest<F: Frames>(
        self,
        state: &mut [u8],
        size: u32,
        (count, limit): (usize, u32),
        frames: &mut F,
        wanted: impl Fn(&F, u32) -> bool,
    ) -> Vec<u32> {
        let mut found = Vec::new();
        let mut visit = |frames: &F, frame| {
            found.extend(Some(frame).filter(|&frame| found.len() < count && wanted(frames, frame)));
            found.len() < count
        };
        match self {
            Self::Builtin(policy) => {
                policy.coldest(state, size, limit, frames, &mut |frame| visit(frames, frame))
            }
            Self::External(policy) => {
                _ = policy
                    .coldest(state, size, limit, frames)
                    .into_iter()
                    .all(|frame| visit(frames, frame))
            }
        }
        found
    }
}

/// The built-in policies, then those of some libraries. A segment knows a policy by its place here.
#[derive(Clone)]
pub struct Policies {
    libraries: Vec<String>,
    all: Vec<Policy>,
}

impl Default for Policies {
    fn default() -> Self {
        Self {
            libraries: Vec::new(),
            all: Builtin::ALL.iter().copied().map(Policy::Builtin).collect(),
        }
    }
}

fn unusable(library: &str, reason: impl Into<String>) -> Error {
    Error::PolicyLibrary { library: library.to_owned(), reason: reason.into() }
}

fn lines(bytes: &[u8]) -> Vec<String> {
    String::from_utf8_lossy(bytes).lines().map(str::to_owned).collect()
}

impl Policies {
    /// Loads `libraries` into this process, which runs their code.
    pub fn load(libraries: &[String]) -> Result<Self> {
        let mut policies = Self::default();
        for library in libraries {
            policies.libraries.push(library.clone());
            for policy in external::load(library).map_err(|reason| unusable(library, reason))? {
                if policies.named(policy.name()).is_ok() {
                    return Err(unusable(
                        library,
                        format!("there is a policy named {} already", policy.name()),
                    ));
                }
                policies.all.push(Policy::External(policy));
            }
            if policies.libraries.join("\n").len().max(policies.signature(u32::MAX >> 4).len())
                > MAX_LIBRARY_TEXT
            {
                return Err(unusable(
                    library,
                    format!("the libraries' paths or names exceed {MAX_LIBRARY_TEXT} bytes"),
                ));
            }
        }
        Ok(policies)
    }

    /// Loads the libraries of a segment, and makes sure that they are still what made it.
    pub(crate) fn of_segment(header: &Header, frames: u32) -> Result<Self> {
        let policies = Self::load(&lines(header.libraries.get(&mut [0; MAX_LIBRARY_TEXT])))?;
        if policies.signature(frames).as_bytes()
            != header.external_policies.get(&mut [0; MAX_LIBRARY_TEXT])
        {
            return Err(unusable(
                &policies.libraries.join(", "),
                "it has changed since the daemon loaded it; restart the daemon",
            ));
        }
        Ok(policies)
    }

    pub(crate) fn record_in(&self, header: &Header, frames: u32) {
        header.libraries.set(self.libraries.join("\n").as_bytes());
        header.external_policies.set(self.signature(frames).as_bytes());
    }

    /// A line for each external policy, with its name and the size of its state.
    fn signature(&self, frames: u32) -> String {
        let externals = &self.all[Builtin::ALL.len()..];
        externals
            .iter()
            .map(|policy| format!("{} {}\n", policy.name(), policy.state_size(frames)))
            .collect()
    }

    /// The name of a segment's policy, for which no library need be loaded.
    pub(crate) fn name_in(header: &Header, number: u32) -> String {
        let externals = lines(header.external_policies.get(&mut [0; MAX_LIBRARY_TEXT]));
        let externals = externals.iter().filter_map(|line| line.split(' ').next());
        let mut names = Builtin::ALL.iter().map(|policy| policy.name()).chain(externals);
        names.nth(number as usize).unwrap_or_default().to_owned()
    }

    /// The paths that were loaded.
    pub fn libraries(&self) -> &[String] {
        &self.libraries
    }

    /// Every policy, by its number.
    pub fn all(&self) -> &[Policy] {
        &self.all
    }

    /// The number of the policy with this name, in any letter case.
    pub fn number(&self, name: &str) -> Result<u32> {
        let is_named = |policy: &Policy| {
            policy
                .aliases()
                .iter()
                .chain([&policy.name()])
                .any(|own| own.eq_ignore_ascii_case(name))
        };
        self.all
            .iter()
            .position(is_named)
            .map(|number| number as u32)
            .ok_or_else(|| Error::UnknownPolicy { name: name.into(), known: self.names() })
    }

    /// The policy with this name, in any letter case.
    pub fn named(&self, name: &str) -> Result<Policy> {
        Ok(self.all[self.number(name)? as usize])
    }

    /// The main names, for a message.
    pub fn names(&self) -> String {
        Vec::from_iter(self.all.iter().map(|policy| policy.name())).join(", ")
    }

    /// Bytes that hold the state of any of them for `size` frames.
    pub(crate) fn largest_state(&self, size: u32) -> u64 {
        self.all.iter().map(|policy| policy.state_size(size) as u64).max().unwrap_or(0)
    }
}
