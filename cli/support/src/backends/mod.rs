//! A daemon for one command, and forked backends that work for it.
//!
//! A command opens a [`Host`], makes a [`Scratch`] relation and forks a [`Crew`]. Each backend of
//! the crew plays a [`Role`], talks over its [`Channel`], and ends when that channel closes: so
//! nothing outlives the command, however the command ends.

mod channel;
mod role;
mod scratch;

use std::path::{Path, PathBuf};

use pagepool::{Backend, PoolStats};
use pagepool_daemon::{Daemon, Worker};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::args::PoolArgs;
use crate::output::Failure;

pub use channel::Channel;
pub use role::{LAUNCHER, Role, worker_main};
pub use scratch::{KEEPER, Scratch};

/// The daemon that a command works in: a throwaway one, or the one at an explicit `-D`.
pub struct Host {
    // Declared first, so that it detaches before a throwaway daemon stops.
    backend: Backend,
    dir: PathBuf,
    throwaway: Option<Daemon>,
    role: Role,
}

/// What a command needs beyond the user's flags. All but the role is for a throwaway daemon.
pub struct Needs {
    pub role: Role,
    pub default_frames: u32,
    pub backends: u32,
    pub settings: &'static [(&'static str, &'static str)],
}

impl Host {
    pub fn open(dir: Option<&Path>, pool: PoolArgs, needs: &Needs) -> Result<Self, Failure> {
        match dir {
            Some(dir) => Self::join(dir, pool, needs.role),
            None => Self::start(pool, needs),
        }
    }

    fn start(pool: PoolArgs, needs: &Needs) -> Result<Self, Failure> {
        let frames = pool.frames.unwrap_or(needs.default_frames);
        let mut builder = Daemon::temporary()
            .frames(frames)
            // The command itself is a backend too.
            .set("max_backends", needs.backends + 1);
        for (name, value) in pool
            .policy
            .into_iter()
            .flat_map(|policy| policy.settings())
            .chain(needs.settings.iter().copied())
        {
            builder = builder.set(name, value);
        }
        let role = needs.role;
        let daemon = builder
            .job(move |backend, worker| Ok(role::play(Ok(backend), worker.channel(), &[role])?))
            .start()?;
        Ok(Self {
            backend: daemon.connect()?,
            dir: daemon.data_dir().to_owned(),
            throwaway: Some(daemon),
            role,
        })
    }

    fn join(dir: &Path, wanted: PoolArgs, role: Role) -> Result<Self, Failure> {
        let host = Self {
            backend: pagepool::connect(dir)?,
            dir: std::path::absolute(dir)?,
            throwaway: None,
            role,
        };
        let pool = host.pool()?;
        let contradiction = |flag: &str, wanted: &str, actual: &str| {
            Failure::usage(format!(
                "{flag} {wanted} contradicts the daemon in {}, which has {actual}; \
                 leave out {flag}, or leave out -D to use a throwaway daemon",
                dir.display()
            ))
        };
        if let Some(frames) = wanted.frames.filter(|&frames| u64::from(frames) != pool.nbuffers) {
            let (wanted, actual) = (frames.to_string(), pool.nbuffers.to_string());
            return Err(contradiction("--frames", &wanted, &actual));
        }
        if let Some(policy) = wanted.policy.filter(|policy| policy.name() != pool.policy) {
            return Err(contradiction("--policy", policy.name(), &pool.policy));
        }
        Ok(host)
    }

    /// The command's own backend.
    pub fn backend(&self) -> &Backend {
        &self.backend
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The default pool's statistics at this moment.
    pub fn pool(&self) -> Result<PoolStats, Failure> {
        let pool = self.backend.stats().pools.into_iter().next();
        pool.ok_or_else(|| Failure::new("the daemon has no pool"))
    }

    /// The default pool's size.
    pub fn frames(&self) -> Result<u32, Failure> {
        Ok(self.pool()?.nbuffers.try_into()?)
    }

    /// Has the daemon fork `count` backends. `job` gives each one's job from its index.
    pub fn fork<J: Serialize>(&self, count: u32, job: impl Fn(u32) -> J) -> Result<Crew, Failure> {
        let workers = match &self.throwaway {
            Some(daemon) => daemon.fork_backends(count)?,
            None => {
                let argv = role::worker_argv(&self.dir)?;
                pagepool_daemon::spawn_command(&self.dir, count, &argv)?
            }
        };
        let mut crew = Crew(Vec::new());
        for (index, worker) in (0..).zip(workers) {
            let peer = format!("backend {}", worker.pid());
            let mut channel = Channel::new(worker.channel(), peer)?;
            channel.send(&(self.role.name, job(index)))?;
            crew.0.push((channel, worker));
        }
        Ok(crew)
    }
}

/// Forked backends. Dropping it closes their channels and waits for them to end.
pub struct Crew(Vec<(Channel, Worker)>);

impl Crew {
    /// Sends one backend a request and waits for its answer.
    pub fn ask<T: DeserializeOwned>(
        &mut self,
        index: usize,
        request: &impl Serialize,
    ) -> Result<T, Failure> {
        let (channel, _) = &mut self.0[index];
        channel.send(request)?;
        channel.receive()
    }

    /// Sends every backend the same message.
    pub fn tell_all(&mut self, message: &impl Serialize) -> Result<(), Failure> {
        let mut members = self.0.iter_mut();
        members.try_for_each(|(channel, _)| channel.send(message))
    }

    /// Waits for one message from each backend.
    pub fn gather<T: DeserializeOwned>(&mut self) -> Result<Vec<T>, Failure> {
        let members = self.0.iter_mut();
        members.map(|(channel, _)| channel.receive()).collect()
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        for (channel, _) in &self.0 {
            channel.close();
        }
        for (_, worker) in self.0.drain(..) {
            // A backend's failures came over its channel; its exit status adds nothing.
            let _ = worker.wait();
        }
    }
}
