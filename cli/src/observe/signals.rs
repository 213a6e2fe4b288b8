//! Requests to end, as something to look for rather than to die of.

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

fn signals() -> SigSet {
    SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP])
}

/// While this lives, those signals end nothing by themselves.
pub struct EndRequests(SignalFd);

impl EndRequests {
    pub fn catch() -> nix::Result<Self> {
        signals().thread_block()?;
        SignalFd::with_flags(&signals(), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC).map(Self)
    }

    pub fn has_come(&self) -> bool {
        matches!(self.0.read_signal(), Ok(Some(_)))
    }
}

impl Drop for EndRequests {
    fn drop(&mut self) {
        // It fails only for a signal that does not exist.
        let _ = signals().thread_unblock();
    }
}
