//! What each locked byte of the database file means.
//!
//! Plain SQLite read-locks all of [`PLAIN_SHARED`] before it touches a database. Each process with
//! connections of ours write-locks one byte of it, its *seat*, which keeps plain SQLite out and lets ours in.
//! Our connections follow SQLite's usual steps, on bytes far past the end of any database.

use crate::descriptor::{Descriptor, Hold};
use crate::failure::{Result, busy_unless};
use crate::ffi;
use std::ops::Range;

pub const fn byte(at: i64) -> Range<i64> {
    at..at + 1
}

pub const PLAIN_SHARED: Range<i64> = 0x4000_0002..0x4000_0200;
/// Plain SQLite's own, so that a reader on either side never takes a live journal for a hot one.
const RESERVED: Range<i64> = byte(0x4000_0001);

const OURS: i64 = 1 << 61;
const PENDING: Range<i64> = byte(OURS);
const SHARED: Range<i64> = byte(OURS + 1);
/// Held by the users of the WAL index.
pub const WAL_USERS: Range<i64> = byte(OURS + 5);
/// The first of the WAL's own locks.
pub const WAL_LOCKS: i64 = OURS + 16;
/// The first of the bytes that stand for the entries of the read marks' board.
pub const BOARD_ENTRIES: i64 = OURS + 32;
/// Each seat comes with the byte of its data directory. Connections that use different pools would
/// empty them for each other at every write.
pub const DAEMONS: Range<i64> = 1 << 62..i64::MAX;
/// All that a connection may hold, apart from a seat.
pub const CONNECTIONS_OWN: [Range<i64>; 2] = [RESERVED, OURS..DAEMONS.start];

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
        Ok(self > Self::Shared
            || file.conflict(RESERVED).or(Err(ffi::IOERR_CHECKRESERVEDLOCK))?.is_some())
    }
}
