//! libCacheSim's oracleGeneral: packed little-endian records of u32 time, u64 id, u32 size and
//! i64 position of the next request for that id.

use std::io::Read;

use zerocopy::little_endian::{I64, U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::{Requests, unreadable};

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Record {
    _time: U32,
    id: U64,
    _size: U32,
    next: I64,
}

const BUFFER_BYTES: usize = 4096 * size_of::<Record>();

/// The whole records in `bytes`, and what is left over.
fn records(bytes: &[u8]) -> (&[Record], &[u8]) {
    <[Record]>::ref_from_prefix(bytes).unwrap_or((&[], bytes))
}

/// Whether `head` looks like records. The format has no mark, but few values are positions.
pub fn fits(head: &[u8]) -> bool {
    let records = records(head).0;
    let is_position = |next| matches!(next, -2..0x1_0000_0000_0000 | i64::MAX);
    !records.is_empty() && records.iter().all(|record| is_position(record.next.get()))
}

pub fn read(mut input: impl Read, requests: &mut Requests) -> Result<(), String> {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    loop {
        buffer.clear();
        input.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut buffer).map_err(unreadable)?;
        let (records, rest) = records(&buffer);
        if !rest.is_empty() {
            return Err("it ends in the middle of a 24-byte oracleGeneral record; check that the \
                        file is whole, or give --trace-format"
                .to_owned());
        }
        if records.is_empty() {
            return Ok(());
        }
        records.iter().try_for_each(|record| requests.number(record.id.get()))?;
    }
}
