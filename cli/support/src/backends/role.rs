//! The backend's side: which work it does, and how it comes to do it.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::OnceLock;

use pagepool::Backend;

use super::Channel;
use crate::output::Failure;

/// A kind of work for a backend. The first message on its channel is the name and a job.
#[derive(Clone, Copy)]
pub struct Role {
    pub name: &'static str,
    pub play: fn(&Backend, &mut Channel, serde_json::Value) -> Result<(), Failure>,
}

/// Plays the one of `roles` that is asked for on `stream`, and reports any failure there.
pub(super) fn play(
    backend: pagepool::Result<Backend>,
    stream: &UnixStream,
    roles: &[Role],
) -> io::Result<()> {
    let channel = &mut Channel::new(stream, "the command".to_owned())?;
    let outcome = channel.receive().and_then(|(name, job): (String, _)| {
        let role = roles.iter().find(|role| role.name == name);
        (role.ok_or_else(|| format!("no backend plays {name:?}"))?.play)(&backend?, channel, job)
    });
    outcome
        .or_else(|failure| channel.send_failure(&failure))
        .map_err(|failure| io::Error::other(failure.message()))
}

/// `pagepool worker`. A daemon that was already running has none of our closures, so it runs this.
pub fn worker_main(dir: &Path, roles: &[Role]) -> Result<(), Failure> {
    let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    if stream.local_addr().is_err() {
        return Err(Failure::usage(
            "only pagepool itself runs `pagepool worker`; for workers of your own use `ctl spawn`",
        ));
    }
    Ok(play(pagepool::connect(dir), &stream, roles)?)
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
