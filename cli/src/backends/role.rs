//! The backend's side: which work it does, and how it comes to do it.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::OnceLock;

use pagepool::Backend;
use serde::{Deserialize, Serialize};

use super::{Channel, scratch};
use crate::output::Failure;
use crate::{bench, demo, replay, sim};

/// The first message on a channel. A new kind of work is a variant here and an arm in `play`.
#[derive(Serialize, Deserialize)]
pub enum Role {
    Bench(bench::Job),
    Recovery(bench::recovery::Job),
    Tpcb(bench::tpcb::Job),
    Demo(demo::Job),
    Replay { relation: String },
    Sim { relation: String },
    KeepScratch { relation: String },
}

/// Plays the role that arrives on `stream`, and reports any failure there.
pub(super) fn play(backend: pagepool::Result<Backend>, stream: &UnixStream) -> io::Result<()> {
    let channel = &mut Channel::new(stream, "the command".to_owned())?;
    let outcome = channel.receive().and_then(|role| {
        let backend = &backend?;
        match role {
            Role::Bench(job) => bench::work(backend, channel, &job),
            Role::Recovery(job) => bench::recovery::work(backend, channel, &job),
            Role::Tpcb(job) => bench::tpcb::work(backend, channel, &job),
            Role::Demo(job) => demo::work(backend, channel, &job),
            Role::Replay { relation } => replay::work(backend, channel, &relation),
            Role::Sim { relation } => sim::work(backend, channel, &relation),
            Role::KeepScratch { relation } => scratch::keep(backend, channel, &relation),
        }
    });
    outcome
        .or_else(|failure| channel.send_failure(&failure))
        .map_err(|failure| io::Error::other(failure.message()))
}

/// `pagepool worker`. A daemon that was already running has none of our closures, so it runs this.
pub fn worker_main(dir: &Path) -> Result<(), Failure> {
    let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    if stream.local_addr().is_err() {
        return Err(Failure::usage(
            "only pagepool itself runs `pagepool worker`; for workers of your own use `ctl spawn`",
        ));
    }
    Ok(play(pagepool::connect(dir), &stream)?)
}

/// How to run `pagepool`, if that is not this process's executable.
pub static LAUNCHER: OnceLock<Vec<OsString>> = OnceLock::new();

pub(super) fn worker_argv(dir: &Path) -> io::Result<Vec<OsString>> {
    let mut argv = match LAUNCHER.get() {
        Some(launcher) => launcher.clone(),
        None => vec![std::env::current_exe()?.into()],
    };
    argv.extend(["worker".into(), "-D".into(), dir.into()]);
    Ok(argv)
}
