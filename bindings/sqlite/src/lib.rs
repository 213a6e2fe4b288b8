//! A loadable SQLite VFS, `pagepool`, that keeps a database's pages in the pool.
//!
//! Invariants:
//!
//! 1. A write goes to the file first and to the pool second. So the files are at every moment what
//!    plain SQLite would have made them, and `synchronous` and recovery mean what they always do. A
//!    death between the two leaves a page that the journal or the log will write again.
//! 2. A connection uses the pool only while it keeps plain SQLite out of the file.
//! 3. The first connection to come discards the pages, unless the file is known to be unchanged.

mod cache;
mod database;
#[allow(unsafe_code)]
mod descriptor;
mod failure;
#[allow(unsafe_code)]
mod ffi;
mod locks;
#[allow(unsafe_code)]
mod vfs;
#[allow(unsafe_code)]
mod wal_index;
