//! Requests to end, as something to look for rather than to die of.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

/// While this lives, the first such signal is only noted. The next ends a command that is stuck.
pub struct EndRequests(Arc<AtomicBool>);

impl EndRequests {
    pub fn catch() -> io::Result<Self> {
        let has_come = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            flag::register_conditional_default(signal, has_come.clone())?;
            flag::register(signal, has_come.clone())?;
        }
        Ok(Self(has_come))
    }

    pub fn has_come(&self) -> bool {
        self.0.load(SeqCst)
    }
}

impl Drop for EndRequests {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
