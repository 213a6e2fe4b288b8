//! A process's seat at a database: the lock that keeps plain SQLite out. Its connections share it.

use crate::descriptor::{Descriptor, Hold};
use crate::failure::{OrCode, Result, busy_unless};
use crate::ffi;
use crate::locks::{DAEMONS, PLAIN_SHARED, byte};
use pagepool_engine::sys::per_process::PerProcess;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

/// How long the close of another descriptor is waited for, so that it makes no reader fail.
const FENCE_PATIENCE: Duration = Duration::from_millis(20);

/// The database's device and inode, the byte of its data directory, and whether it may be written.
type Key = (u64, u64, i64, bool);

type Seats = Vec<(Key, Weak<Descriptor>)>;

/// The descriptor of the connection that took the seat, which has it for as long as it is open.
pub type Seat = Arc<Descriptor>;

/// The byte that stands for a data directory.
pub fn daemon_byte(data_dir: &Path) -> i64 {
    let mut hasher = DefaultHasher::new();
    data_dir.metadata().ok().map(|dir| (dir.dev(), dir.ino())).hash(&mut hasher);
    DAEMONS.start + 1 + (hasher.finish() >> 3) as i64
}

/// This process's seat at the database that `file` is open on, which takes one if there is none.
pub fn take(file: &Arc<Descriptor>, is_writable: bool, daemon: i64) -> Result<Seat> {
    static SEATS: PerProcess<Mutex<Seats>> = PerProcess::new();
    let found = file.file().metadata().or_code(ffi::IOERR_FSTAT)?;
    let key = (found.dev(), found.ino(), daemon, is_writable);
    let mut seats =
        SEATS.get_or_make(|_| Mutex::default()).lock().unwrap_or_else(PoisonError::into_inner);
    seats.retain(|(_, seat)| seat.strong_count() > 0);
    if let Some(seat) =
        seats.iter().filter(|(known, _)| *known == key).find_map(|(_, seat)| seat.upgrade())
    {
        return Ok(seat);
    }
    sit_down(file, is_writable, daemon).inspect_err(|_| _ = file.release_all())?;
    seats.push((key, Arc::downgrade(file)));
    Ok(file.clone())
}

fn sit_down(file: &Descriptor, is_writable: bool, daemon: i64) -> Result<()> {
    take_free_seat(file, is_writable)?;
    file.hold(Hold::Shared, byte(daemon))?;
    if file.conflict(DAEMONS.start..daemon)?.or(file.conflict(daemon + 1..DAEMONS.end)?).is_some() {
        return Err("the database is open through another data directory, or another release")
            .or_code(ffi::BUSY);
    }
    Ok(())
}

fn take_free_seat(file: &Descriptor, is_writable: bool) -> Result<()> {
    // A read-only descriptor can only share a byte, which is enough to keep plain writers out.
    let (hold, seats) = match is_writable {
        true => (Hold::Exclusive, PLAIN_SHARED.start + 1..PLAIN_SHARED.end),
        false => (Hold::Shared, byte(PLAIN_SHARED.start)),
    };
    for seat in seats.map(byte) {
        let began = Instant::now();
        loop {
            if file.hold(hold, seat.clone())? {
                return Ok(());
            }
            match file.conflict(seat.clone())? {
                Some(lock) if !lock.is_ours => return Err(ffi::BUSY),
                Some(lock) if !lock.is_fence => break,
                _ => busy_unless(began.elapsed() < FENCE_PATIENCE)?,
            }
            std::thread::sleep(FENCE_PATIENCE / 200);
        }
    }
    Err("509 processes can have a database open").or_code(ffi::BUSY)
}
