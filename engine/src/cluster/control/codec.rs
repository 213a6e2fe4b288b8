//! Messages on the wire: a little-endian `u32` length, then that many bytes of bincode.

use bincode::config::{self, Config};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The longest message, without its length prefix.
pub const MAX_MESSAGE_BYTES: usize = 1 << 20;

const PREFIX_BYTES: usize = size_of::<u32>();

/// Why bytes are not a message, or a value cannot become one.
#[derive(Debug, thiserror::Error)]
pub enum CodecError {
    /// It is longer than [`MAX_MESSAGE_BYTES`].
    #[error("a control message of {0} bytes exceeds the limit of {MAX_MESSAGE_BYTES}")]
    TooLong(usize),
    /// Its content is not what was expected.
    #[error("malformed control message: {0}")]
    Malformed(String),
}

/// Without the limit, a forged length inside a message would abort the process.
fn format() -> impl Config {
    config::standard().with_fixed_int_encoding().with_limit::<MAX_MESSAGE_BYTES>()
}

fn malformed(cause: impl ToString) -> CodecError {
    CodecError::Malformed(cause.to_string())
}

/// The wire form of `message`, length included.
pub fn encode<T: Serialize>(message: &T) -> Result<Vec<u8>, CodecError> {
    let body = bincode::serde::encode_to_vec(message, format()).map_err(malformed)?;
    if body.len() > MAX_MESSAGE_BYTES {
        return Err(CodecError::TooLong(body.len()));
    }
    Ok([&(body.len() as u32).to_le_bytes(), body.as_slice()].concat())
}

/// The message at the start of `bytes` and how many bytes it took, or `None` if more must arrive.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<Option<(T, usize)>, CodecError> {
    let Some((prefix, rest)) = bytes.split_first_chunk() else {
        return Ok(None);
    };
    let length = u32::from_le_bytes(*prefix) as usize;
    if length > MAX_MESSAGE_BYTES {
        return Err(CodecError::TooLong(length));
    }
    let Some(body) = rest.get(..length) else {
        return Ok(None);
    };
    let (message, used) = bincode::serde::decode_from_slice(body, format()).map_err(malformed)?;
    if used != length {
        return Err(malformed("bytes are left over"));
    }
    Ok(Some((message, PREFIX_BYTES + length)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    enum Request {
        Reload { forget: Vec<String> },
    }

    fn reload() -> Request {
        Request::Reload { forget: vec!["lock_timeout".to_owned()] }
    }

    #[test]
    fn a_message_is_decoded_once_it_is_whole() {
        let bytes = encode(&reload()).unwrap();
        for cut in 0..bytes.len() {
            assert!(decode::<Request>(&bytes[..cut]).unwrap().is_none());
        }
        assert_eq!(decode(&bytes).unwrap(), Some((reload(), bytes.len())));
    }

    #[test]
    fn forged_lengths_are_errors() {
        assert!(matches!(decode::<Request>(&[0xff; 4]), Err(CodecError::TooLong(_))));
        // The length of the list, then that of its string.
        for at in [8, 16] {
            let mut bytes = encode(&reload()).unwrap();
            bytes[at..at + 8].copy_from_slice(&(1u64 << 46).to_le_bytes());
            assert!(decode::<Request>(&bytes).is_err());
        }
    }

    #[test]
    fn an_overlong_message_is_not_sent() {
        let message = "x".repeat(MAX_MESSAGE_BYTES);
        assert!(matches!(encode(&message), Err(CodecError::TooLong(_))));
    }
}
