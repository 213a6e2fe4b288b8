//! Reading the log's records from its files, and telling its end from damage.

use super::record::{Change, HEADER_BYTES, Header, changes};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::directory::control::Control;
use crate::storage::directory::small_file::sync;
use crate::sys::transfer::read_up_to;
use nix::fcntl::OFlag;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use zerocopy::FromBytes;

/// Bytes that are read from a file at a time.
const READ_AHEAD: usize = 1 << 20;
/// More than the largest undo log.
const MAX_RECORD_BYTES: u64 = 1 << 27;

pub(super) struct Reader<'a> {
    dir: &'a DataDir,
    log: Control,
    /// The bytes of the log from `buffered` on.
    buffer: Vec<u8>,
    buffered: u64,
}

impl<'a> Reader<'a> {
    /// Makes sure that the files are all there, and that what the kernel has of them is on disk.
    pub(super) fn open(dir: &'a DataDir, log: Control) -> Result<Self> {
        for name in log.files().map(|number| log.file_name(number)) {
            let examine = || -> io::Result<bool> {
                let file = dir.open_file(name.as_bytes(), OFlag::O_RDONLY)?;
                let mut header = vec![0; log.file_header().len()];
                read_up_to(&file, 0, &mut header)?;
                sync(&file)?;
                Ok(header == log.file_header().as_bytes()
                    && file.metadata()?.len() == log.file_bytes)
            };
            let problem = match examine() {
                Ok(true) => continue,
                Ok(false) => format!("{name} is damaged"),
                Err(error) if error.kind() == ErrorKind::NotFound => format!("{name} is missing"),
                Err(error) => return Err(Error::io("read", dir.path().join(name), error)),
            };
            return Err(Error::LogUnusable { problem });
        }
        Ok(Self::new(dir, log))
    }

    pub(super) fn new(dir: &'a DataDir, log: Control) -> Self {
        Self { dir, log, buffer: Vec::new(), buffered: log.start }
    }

    /// `None` if they would reach past the last file.
    fn bytes(&mut self, position: u64, length: usize) -> Result<Option<&[u8]>> {
        let end = position + length as u64;
        if end > self.log.prepared {
            return Ok(None);
        }
        if position < self.buffered || end > self.buffered + self.buffer.len() as u64 {
            let wanted = (length.max(READ_AHEAD) as u64).min(self.log.prepared - position) as usize;
            self.buffer.resize(wanted, 0);
            self.buffered = position;
            let mut done = 0;
            while done < wanted {
                let (number, offset, room) = self.log.locate(position + done as u64);
                let (name, piece) =
                    (self.log.file_name(number), &mut self.buffer[done..wanted.min(done + room)]);
                let file = self.dir.open_file(name.as_bytes(), OFlag::O_RDONLY);
                let read = file.and_then(|file| file.read_exact_at(piece, offset));
                read.map_err(|source| Error::io("read", self.dir.path().join(name), source))?;
                done += piece.len();
            }
        }
        Ok(Some(&self.buffer[(position - self.buffered) as usize..][..length]))
    }

    /// The header and the changes of the record at `position`, if a whole one is there.
    fn record(&mut self, position: u64) -> Result<Option<(Header, &[u8])>> {
        let header =
            self.bytes(position, HEADER_BYTES)?.and_then(|it| Header::read_from_bytes(it).ok());
        let is_likely =
            |it: &Header| it.position == position && u64::from(it.length.get()) < MAX_RECORD_BYTES;
        let (Some(header), token) = (header.filter(is_likely), self.log.token) else {
            return Ok(None);
        };
        let changes = self.bytes(position + HEADER_BYTES as u64, header.length.get() as usize)?;
        Ok(changes
            .filter(|changes| header.vouches_for(changes, token))
            .map(|changes| (header, changes)))
    }

    /// Calls `visit` with the end of each record, and the relation's number and the change for each of its
    /// changes. Gives the end of the last.
    pub(super) fn each_change(
        &mut self,
        mut visit: impl FnMut(u64, u64, Change<'_>) -> Result<()>,
    ) -> Result<u64> {
        let mut position = self.log.start;
        while let Some((_, record)) = self.record(position)? {
            position += (HEADER_BYTES + record.len()) as u64;
            for change in changes(record) {
                let malformed = || Error::LogUnusable { problem: "a record is malformed".into() };
                change
                    .ok_or_else(malformed)
                    .and_then(|(number, it)| visit(position, number, it))?;
            }
        }
        Ok(position)
    }

    /// Fails if anything says that the log was on disk beyond `end`.
    pub(super) fn ensure_ends_at(&mut self, end: u64) -> Result<()> {
        let mut flushed = self.log.flushed;
        for start in (end..self.log.prepared).step_by(READ_AHEAD / 2) {
            // A record starts with its own position.
            let length = (READ_AHEAD / 2 + HEADER_BYTES).min((self.log.prepared - start) as usize);
            let words = self.bytes(start, length)?.unwrap_or_default().windows(size_of::<u64>());
            let likely =
                (start..).zip(words).filter(|(position, word)| position.to_le_bytes() == **word);
            for position in Vec::from_iter(likely.map(|(position, _)| position)) {
                flushed =
                    self.record(position)?.map_or(flushed, |it| flushed.max(it.0.flushed.get()));
            }
        }
        if flushed > end {
            let (number, offset, _) = self.log.locate(end);
            let problem = format!("{} is damaged at byte {offset}", self.log.file_name(number));
            return Err(Error::LogUnusable { problem });
        }
        Ok(())
    }
}
