//! Failures that users of similar systems have met, each as a numbered row.

mod backends;
mod daemons;
mod files;
mod resources;
mod socket;

use std::process::Command;

/// Keeps pages dirty until somebody asks for them to be written.
const NO_WRITER: &str = "-c trickle_write_batch_size=0";

/// Runs `ctl` from a child, whose limits and namespaces it inherits, and gives its warnings.
#[track_caller]
fn ctl_from_child(words: &str) -> String {
    let ctl = Command::new(env!("CARGO_BIN_EXE_test-ctl")).args(words.split(' ')).output().unwrap();
    let errors = String::from_utf8_lossy(&ctl.stderr).into_owned();
    assert!(ctl.status.success(), "ctl {words}: {errors}");
    errors
}
