//! Repeats a read or a write that the kernel completes only in part.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

/// Calls `step` with the bytes done so far, until `length` are done or it moves none. Gives the
/// bytes done.
#[inline]
pub(crate) fn repeat(
    length: usize,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<usize> {
    let mut done = 0;
    while done < length {
        match step(done) {
            Ok(0) => break,
            Ok(bytes) => done += bytes,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(done)
}

/// Fills `buffer` from `offset`, and says with how many bytes: fewer only at the end of the file.
pub fn read_up_to(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    repeat(buffer.len(), |done| file.read_at(&mut buffer[done..], offset + done as u64))
}
