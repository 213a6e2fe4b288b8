//! Whatever arrives on the control socket is refused, or is a message that survives a round trip.
#![no_main]

use pagepool_admin::control::{Greeting, Request, Response, decode, encode};

macro_rules! round_trip {
    ($message:ty, $bytes:expr) => {
        if let Ok(Some((message, used))) = decode::<$message>($bytes) {
            assert!(used <= $bytes.len());
            let bytes = encode(&message).unwrap();
            assert_eq!(decode::<$message>(&bytes).unwrap(), Some((message, bytes.len())));
        }
    };
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(greeting) = Greeting::parse(bytes) {
        assert!(Greeting::may_start_with(bytes));
        assert!(!greeting.version().contains(char::is_control));
    }
    // With a true length in front too, so that most inputs get past it.
    let framed = [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    for bytes in [bytes, &framed] {
        round_trip!(Request, bytes);
        round_trip!(Response, bytes);
    }
});
