//! A loadable SQLite VFS, `pagepool`, that keeps a database's pages in the pool.
//!
//! Invariants:
//!
//! 1. A write goes to the file first and to the pool second. So the files are at every moment what
//!    plain SQLite would have made them, and `synchronous` and recovery mean what they always do.
//! 2. The pool's pages carry a *stamp* of the file that they agree with. A transaction uses them only
//!    if the file still has that stamp, so anything may change the file without telling the pool. A
//!    reader in WAL mode looks again only after a checkpoint's write, or once in each tick of the clock.
//! 3. Whatever keeps the pool from serving, the file serves alone.
//! 4. A connection keeps plain SQLite out of the file, since the two lock different bytes.

#[allow(unsafe_code)]
mod cache;
#[allow(unsafe_code)]
mod controls;
mod database;
#[allow(unsafe_code)]
mod descriptor;
mod failure;
mod ffi;
#[allow(unsafe_code)]
mod host;
mod locks;
#[allow(unsafe_code)]
mod read_marks;
mod seat;
mod stamp;
#[allow(unsafe_code)]
mod vfs;
mod wal_index;
