//! Running `ctl` and `pagepool` as a user does.

use std::ffi::OsStr;
use std::io::{self, Seek, Write};
use std::process::{Command, Stdio};

use serde_json::Value;

use super::assert_mentions;
use super::process::{Capture, Process};

/// A command that is about to run.
#[must_use]
pub struct Invocation {
    command: Command,
    output: Capture,
}

/// What a command left.
pub struct Outcome {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Invocation {
    /// `words` are split at white space.
    pub(super) fn new(mut command: Command, words: &str) -> Self {
        let output = Capture::new();
        command.args(words.split_whitespace()).stdin(Stdio::null()).stdout(output.writer());
        Self { command, output }
    }

    /// Adds one argument as it is.
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn without_env(mut self, name: &str) -> Self {
        self.command.env_remove(name);
        self
    }

    /// Sets its standard input.
    pub fn input(mut self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).and_then(|()| file.rewind()).unwrap();
        self.command.stdin(file);
        self
    }

    /// Sends its standard output elsewhere than into the [`Outcome`].
    pub fn output_to(mut self, target: impl Into<Stdio>) -> Self {
        self.command.stdout(target);
        self
    }

    /// Has it write to a pipe whose reader has gone.
    pub fn output_closed(self) -> Self {
        self.output_to(io::pipe().unwrap().1)
    }

    /// Starts it without waiting.
    pub fn spawn(self) -> Process {
        Process::spawn(self.command)
    }

    #[track_caller]
    pub fn exits_with(self, expected: i32) -> Outcome {
        let arguments = format!("{:?}", Vec::from_iter(self.command.get_args()));
        let mut process = Process::spawn(self.command);
        let status = process.wait();
        let code = status.code().unwrap_or_else(|| panic!("{arguments} ended with {status}"));
        let outcome = Outcome { code, stdout: self.output.bytes(), stderr: process.errors() };
        assert_eq!(outcome.code, expected, "{arguments} printed {:.2000}", outcome.text());
        outcome
    }

    #[track_caller]
    pub fn succeeds(self) -> Outcome {
        self.exits_with(0)
    }

    /// Asserts the exit code, and an error of one plain line that has each of `parts`.
    #[track_caller]
    pub fn fails(self, code: i32, parts: &[&str]) -> Outcome {
        let outcome = self.exits_with(code);
        let line = outcome.stderr.strip_suffix('\n').unwrap_or_default();
        let is_one_error = line.starts_with("error: ") && !line.contains(char::is_control);
        assert!(is_one_error, "not a one-line error: {:?}", outcome.stderr);
        assert_mentions(line, parts);
        outcome
    }
}

impl Outcome {
    /// Standard output as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Standard output, which must be one JSON document and nothing else.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).expect("the output is not one JSON document")
    }
}
