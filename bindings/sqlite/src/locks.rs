//! What each locked byte of the database file means.
//!
//! Plain SQLite read-locks all of [`PLAIN_SHARED`] before it touches a database. Each of our
//! connections write-locks one byte of it, its *seat*, which keeps plain SQLite out and lets ours in.
//! Among themselves they follow SQLite's usual steps, on bytes far past the end of any database.

use crate::descriptor::{Descriptor, Hold};
use crate::failure::{OrCode, Result, busy_unless};
use crate::ffi;
use std::ops::Range;

const fn byte(at: i64) -> Range<i64> {
    at..at + 1
}

pub const PLAIN_SHARED: Range<i64> = 0x4000_0002..0x4000_0200;
/// Plain SQLite's own, so that a reader on either side never takes a live journal for a hot one.
const RESERVED: Range<i64> = byte(0x4000_0001);

const OURS: i64 = 1 << 61;
const PENDING: Range<i64> = byte(OURS);
const SHARED: Range<i64> = byte(OURS + 1);
/// Held by those who know that the pool's pages are the file's.
pub const VERIFIED: Range<i64> = byte(OURS + 3);
/// Held by the users of the WAL index.
pub const WAL_USERS: Range<i64> = byte(OURS + 5);
/// The first of the WAL's own locks.
pub const WAL_LOCKS: i64 = OURS + 16;
/// Each connection holds the byte of its segment, since two pools would not see each other's writes.
const SEGMENTS: Range<i64> = 1 << 62..i64::MAX;

/// SQLite's locks on a database, by its numbers.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Level {
    None,
    Shared,
    Reserved,
    Pending,
    Exclusive,
}

impl Level {
    pub fn from_number(number: i32) -> Self {
        match number {
            0 => Self::None,
            1 => Self::Shared,
            2 => Self::Reserved,
            _ => Self::Exclusive,
        }
    }

    pub fn raise(&mut self, file: &Descriptor, wanted: Self) -> Result<()> {
        if *self >= wanted {
            return Ok(());
        }
        match wanted {
            Self::Shared => {
                // A writer that waits for the readers to leave lets no new one in.
                busy_unless(file.hold(Hold::Shared, PENDING.start..SHARED.end)?)?;
                file.release(PENDING)?;
            }
            Self::Reserved => busy_unless(file.hold(Hold::Exclusive, RESERVED)?)?,
            _ => {
                busy_unless(file.hold(Hold::Exclusive, PENDING)?)?;
                *self = Self::Pending;
                busy_unless(file.hold(Hold::Exclusive, SHARED)?)?;
            }
        }
        *self = wanted;
        Ok(())
    }

    pub fn lower(&mut self, file: &Descriptor, wanted: Self) -> Result<()> {
        if *self <= wanted {
            return Ok(());
        }
        if *self > Self::Shared {
            file.release(RESERVED)?;
        }
        if wanted == Self::Shared {
            file.hold(Hold::Shared, SHARED)?;
            file.release(PENDING)?;
        } else {
            file.release(PENDING.start..SHARED.end)?;
        }
        *self = wanted;
        Ok(())
    }

    /// Whether anybody means to write.
    pub fn is_reserved(self, file: &Descriptor) -> Result<bool> {
        Ok(self > Self::Shared || file.conflict(RESERVED)?.is_some())
    }
}

/// Takes a seat, and makes sure that all who have one use the segment `token`.
pub fn take_seat(file: &Descriptor, is_writable: bool, token: u64) -> Result<()> {
    if is_writable {
        take_free_seat(file)?;
    } else {
        // A read-only descriptor can only share a byte, which is enough to keep plain writers out.
        busy_unless(file.hold(Hold::Shared, byte(PLAIN_SHARED.start))?)?;
    }
    let own = SEGMENTS.start + 1 + (token >> 3) as i64;
    file.hold(Hold::Shared, byte(own))?;
    if file.conflict(SEGMENTS.start..own)?.or(file.conflict(own + 1..SEGMENTS.end)?).is_some() {
        return Err("the database is open through another daemon, or an earlier start of this one")
            .or_code(ffi::BUSY);
    }
    Ok(())
}

fn take_free_seat(file: &Descriptor) -> Result<()> {
    for seat in PLAIN_SHARED.skip(1).map(byte) {
        if file.hold(Hold::Exclusive, seat.clone())? {
            return Ok(());
        }
        busy_unless(file.conflict(seat)?.is_none_or(|lock| lock.is_ours))?;
    }
    Err("a database can have 509 connections").or_code(ffi::BUSY)
}
