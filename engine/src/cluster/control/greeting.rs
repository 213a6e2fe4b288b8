//! The first 56 bytes in each direction. Every release must keep this shape and these codes.

use crate::cluster::fingerprint::LAYOUT_FINGERPRINT;

/// Raised whenever a request or a response changes.
pub const PROTOCOL_VERSION: u32 = 2;

const MAGIC: &[u8; 8] = b"PAGEPOOL";
const RELEASE_BYTES: usize = 32;

/// How a stop treats clients and dirty pages, from the gentlest to the harshest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StopMode {
    /// Waits for clients to leave, then writes every dirty page.
    Smart,
    /// Ends the daemon's workers and writes every dirty page.
    Fast,
    /// Writes nothing, and leaves a named segment for the next start.
    Immediate,
}

/// What follows a greeting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Messages, provided that the versions match.
    Messages,
    /// From a client: nothing. The daemon stops, whatever the versions, and answers with a line.
    Stop(StopMode),
    /// From the daemon: a line that says why it will not serve this peer.
    Refusal,
    /// A code from a later release.
    Unknown(u32),
}

impl Intent {
    fn code(self) -> u32 {
        match self {
            Self::Messages => 0,
            Self::Stop(StopMode::Smart) => 1,
            Self::Stop(StopMode::Fast) => 2,
            Self::Stop(StopMode::Immediate) => 3,
            Self::Refusal => 4,
            Self::Unknown(code) => code,
        }
    }

    fn from_code(code: u32) -> Self {
        match code {
            0 => Self::Messages,
            1 => Self::Stop(StopMode::Smart),
            2 => Self::Stop(StopMode::Fast),
            3 => Self::Stop(StopMode::Immediate),
            4 => Self::Refusal,
            _ => Self::Unknown(code),
        }
    }
}

/// Who is speaking, and what it wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Greeting {
    /// The sender's [`PROTOCOL_VERSION`].
    pub protocol: u32,
    /// What follows.
    pub intent: Intent,
    /// The fingerprint of the sender's segment layout.
    pub fingerprint: u64,
    /// The sender's crate version, for error messages only.
    pub release: String,
}

impl Greeting {
    /// The length of a greeting on the wire.
    pub const BYTES: usize = 24 + RELEASE_BYTES;

    /// The greeting of this build.
    pub fn ours(intent: Intent) -> Self {
        Self {
            protocol: PROTOCOL_VERSION,
            intent,
            fingerprint: LAYOUT_FINGERPRINT,
            release: env!("CARGO_PKG_VERSION").to_owned(),
        }
    }

    /// Whether this build may exchange messages and share a segment with the sender.
    pub fn is_compatible(&self) -> bool {
        self.protocol == PROTOCOL_VERSION && self.fingerprint == LAYOUT_FINGERPRINT
    }

    /// The sender's version, as an error message names it.
    pub fn version(&self) -> String {
        let release = self.release.escape_debug();
        format!("{release} (protocol {}, layout {:016x})", self.protocol, self.fingerprint)
    }

    /// The wire form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(self.protocol.to_le_bytes());
        bytes.extend(self.intent.code().to_le_bytes());
        bytes.extend(self.fingerprint.to_le_bytes());
        bytes.extend(self.release.as_bytes());
        bytes.resize(Self::BYTES, 0);
        bytes
    }

    /// Whether `bytes` could be the start of a greeting.
    pub fn may_start_with(bytes: &[u8]) -> bool {
        bytes.iter().zip(MAGIC).all(|(seen, magic)| seen == magic)
    }

    /// Reads the greeting at the start of `bytes`, if a whole one is there.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (protocol, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (intent, rest) = rest.split_first_chunk()?;
        let (fingerprint, rest) = rest.split_first_chunk()?;
        let release = String::from_utf8_lossy(rest.get(..RELEASE_BYTES)?);
        Some(Self {
            protocol: u32::from_le_bytes(*protocol),
            intent: Intent::from_code(u32::from_le_bytes(*intent)),
            fingerprint: u64::from_le_bytes(*fingerprint),
            release: release.trim_end_matches('\0').to_owned(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wire_form_is_frozen() {
        let greeting = Greeting {
            protocol: 7,
            intent: Intent::Stop(StopMode::Fast),
            fingerprint: 0x0102_0304_0506_0708,
            release: "9.9.9".to_owned(),
        };
        let mut bytes =
            b"PAGEPOOL\x07\0\0\0\x02\0\0\0\x08\x07\x06\x05\x04\x03\x02\x019.9.9".to_vec();
        bytes.resize(56, 0);
        assert_eq!(greeting.to_bytes(), bytes);
        assert_eq!(Greeting::parse(&bytes), Some(greeting));
        assert_eq!(Greeting::parse(&bytes[..55]), None);
    }
}
