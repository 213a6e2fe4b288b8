//! A relation that exists only while a command runs.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use pagepool::{Backend, Relation};

use super::{Channel, Host, Role, role};
use crate::output::Failure;

/// How long a keeper waits for an interrupted command's backends to let go of their pins.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// A new relation of zero-filled pages. Make it before the crew, so that it is dropped after.
pub struct Scratch {
    name: String,
    relation: Relation,
    _keeper: Option<Keeper>,
}

impl Scratch {
    /// In a user's daemon the name gets a unique suffix, so no relation of theirs is touched.
    pub fn create(host: &Host, name: &str, pages: u32) -> Result<Self, Failure> {
        let (name, keeper) = if host.throwaway.is_some() {
            (name.to_owned(), None)
        } else {
            let now = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos();
            let name = format!("{name}-{}-{now:x}.tmp", std::process::id());
            let keeper = Keeper::start(host, &name)?;
            (name, Some(keeper))
        };
        let relation = host.backend.create(&name)?;
        relation.extend(pages)?;
        Ok(Self { name, relation, _keeper: keeper })
    }

    /// One that takes no disk space, for a command that changes few of its pages or none.
    pub fn sparse(host: &Host, name: &str, pages: u32) -> Result<Self, Failure> {
        let scratch = Self::create(host, name, 0)?;
        scratch.relation.set_len(u64::from(pages) * host.backend.page_size() as u64)?;
        Ok(scratch)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn relation(&self) -> &Relation {
        &self.relation
    }
}

/// A process that drops the relation when its channel closes. Unlike a signal handler, it also
/// covers a command that is killed outright.
struct Keeper {
    channel: Channel,
    process: Child,
}

impl Keeper {
    fn start(host: &Host, relation: &str) -> Result<Self, Failure> {
        let (ours, theirs) = UnixStream::pair()?;
        let channel = Channel::new(&ours, "the scratch relation's keeper".to_owned())?;
        let argv = role::worker_argv(&host.dir)?;
        let (program, arguments) = (&argv[0], &argv[1..]);
        let process = Command::new(program)
            .args(arguments)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            // Out of the terminal's foreground group, where Ctrl-C would reach it.
            .process_group(0)
            .spawn()?;
        let mut keeper = Self { channel, process };
        keeper.channel.send(&(KEEPER.name, relation))?;
        keeper.channel.receive::<()>()?;
        Ok(keeper)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.channel.close();
        // The keeper reports its own failure.
        let _ = self.process.wait();
    }
}

pub const KEEPER: Role = Role {
    name: "keeper",
    play: |backend, channel, job| keep(backend, channel, &serde_json::from_value::<String>(job)?),
};

/// The keeper's role.
fn keep(backend: &Backend, channel: &mut Channel, name: &str) -> Result<(), Failure> {
    backend.create(name)?;
    channel.send(&())?;
    channel.wait_until_closed();
    let started = Instant::now();
    while let Err(error) = backend.drop_relation(name) {
        let daemon_is_going = matches!(error, pagepool::Error::Stopping | pagepool::Error::Stopped);
        if daemon_is_going || started.elapsed() > PATIENCE {
            tracing::warn!("{error}; remove the scratch relation with `pagepool drop {name}`");
            break;
        }
        std::thread::sleep(RETRY_PAUSE);
    }
    Ok(())
}
