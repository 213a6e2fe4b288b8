//! Keeps our descriptors off the numbers 0 to 2.
//!
//! In a process that has closed its standard streams the next file gets one of their numbers, and
//! whatever is then printed lands in that file. Moving the descriptor afterwards is too late if
//! another thread prints, so the free numbers are plugged for as long as a file is being opened.

use super::fork::{Plugs, plugs};
use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
use nix::sys::stat::Mode;
use std::io;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd, OwnedFd, RawFd};

const STREAMS: RawFd = 3;

/// While this lives, no new descriptor gets a standard stream's number.
#[must_use]
pub struct StreamsPlugged {
    /// `None` if all three streams are open, as they nearly always are.
    generation: Option<super::fork::Generation>,
}

/// A plug counts as closed here, as it does for a read or a write.
fn any_is_closed() -> bool {
    let mut streams = [0, 1, 2].map(|fd| libc::pollfd { fd, events: 0, revents: 0 });
    // SAFETY: the array has the three entries that are claimed.
    let failed = unsafe { libc::poll(streams.as_mut_ptr(), 3, 0) } < 0;
    failed || streams.iter().any(|stream| stream.revents & libc::POLLNVAL != 0)
}

/// Opens `path` on each free standard number, and hands over those descriptors.
fn fill(path: &str, flags: OFlag, mut keep: impl FnMut(OwnedFd)) -> nix::Result<()> {
    loop {
        match open(path, flags, Mode::empty())? {
            fd if fd.as_raw_fd() < STREAMS => keep(fd),
            _ => return Ok(()),
        }
    }
}

impl StreamsPlugged {
    /// Plugs the numbers that are free.
    pub fn now() -> Self {
        if !any_is_closed() {
            return Self { generation: None };
        }
        let mut plugs = plugs();
        plugs.users += 1;
        // Without room for a plug there is none for the file either.
        let _ = fill("/", OFlag::O_PATH | OFlag::O_CLOEXEC, |plug| plugs.open.push(plug));
        Self { generation: Some(super::fork::Generation::current()) }
    }
}

impl Drop for StreamsPlugged {
    fn drop(&mut self) {
        if self.generation.is_some_and(|generation| generation.is_current()) {
            let mut plugs = plugs();
            plugs.users -= 1;
            if plugs.users == 0 {
                plugs.pull();
            }
        }
    }
}

impl Plugs {
    pub(super) fn pull(&mut self) {
        for plug in self.open.drain(..) {
            // The program may have put a stream of its own there meanwhile.
            if !fcntl(&plug, FcntlArg::F_GETFL).is_ok_and(|flags| flags & libc::O_PATH != 0) {
                let _ = plug.into_raw_fd();
            }
        }
    }
}

/// Runs `open`, and gives its descriptor under a number that no standard stream has.
pub fn above_streams<T, E>(open: impl FnOnce() -> Result<T, E>) -> io::Result<T>
where
    T: AsFd + From<OwnedFd>,
    E: Into<io::Error>,
{
    let _plugged = StreamsPlugged::now();
    raised(open().map_err(Into::into)?)
}

/// For a stream that was closed after the plugs went in. A copy never gets a number below 3.
pub fn raised<T: AsFd + From<OwnedFd>>(file: T) -> io::Result<T> {
    match file.as_fd() {
        fd if fd.as_raw_fd() < STREAMS => fd.try_clone_to_owned().map(T::from),
        _ => Ok(file),
    }
}

/// For a process that is ours alone: puts `/dev/null` in the place of each closed stream, for good.
pub fn open_closed_streams() -> io::Result<()> {
    Ok(fill("/dev/null", OFlag::O_RDWR, |stream| _ = stream.into_raw_fd())?)
}
