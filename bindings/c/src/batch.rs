//! All-or-nothing changes.

use crate::backend::Backend;
use crate::form::{Form, alike, either};
use crate::relation::Relation;
use crate::status::{Status, call, end, given, place_for};
use std::mem::MaybeUninit;

/// A change to one or more pages that others see whole or not at all. It ends before its backend.
pub struct Batch(Form<pagepool::Batch<'static>, pagepool::SharedBatch>);

/// Begins a batch. A backend that is not shared has one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_begin(
    backend: Option<&'static Backend>,
    batch: Option<&mut MaybeUninit<*mut Batch>>,
) -> Status {
    call(|| {
        place_for(batch)?(Batch(alike!(&given(backend)?.0, it => it.batch()?)));
        Ok(())
    })
}

/// Latches a page exclusively and gives its bytes to read, until the batch ends.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_batch_read(
    batch: Option<&mut Batch>,
    relation: Option<&Relation>,
    block: u32,
    page: Option<&mut MaybeUninit<*const u8>>,
) -> Status {
    call(|| {
        let (page, both) = (given(page)?, given(batch)?.0.beside(&given(relation)?.0)?);
        page.write(either!(both, (batch, relation) => batch.read(relation, block))?.as_ptr());
        Ok(())
    })
}

/// Latches a page exclusively and gives its `size` bytes from `offset` on to change, until the batch
/// ends. Change no others: only these are saved for a rollback.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_batch_write(
    batch: Option<&mut Batch>,
    relation: Option<&Relation>,
    block: u32,
    offset: usize,
    size: usize,
    bytes: Option<&mut MaybeUninit<*mut u8>>,
) -> Status {
    call(|| {
        let range = offset..offset.saturating_add(size);
        let (bytes, both) = (given(bytes)?, given(batch)?.0.beside(&given(relation)?.0)?);
        let lent = either!(both, (batch, relation) => batch.write_range(relation, block, range));
        bytes.write(lent?.as_mut_ptr());
        Ok(())
    })
}

/// Makes the changes visible. The batch ends even if that fails.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_commit(batch: Option<Box<Batch>>) -> Status {
    call(|| Ok(either!(given(batch)?.0, it => it.commit())?))
}

/// Commits, and returns once the changes are on disk. If only that wait fails, the batch is committed
/// all the same, the status is PAGEPOOL_STORAGE, and pagepool_error_is_not_durable() is true.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_commit_durable(batch: Option<Box<Batch>>) -> Status {
    call(|| Ok(either!(given(batch)?.0, it => it.commit_durable())?))
}

/// Commits, and keeps the pages from their files until pagepool_log_flushed() has reached `lsn`.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_commit_at(batch: Option<Box<Batch>>, lsn: u64) -> Status {
    call(|| Ok(either!(given(batch)?.0, it => it.commit_at(lsn))?))
}

/// Undoes the changes and ends the batch.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_rollback(batch: Option<Box<Batch>>) {
    end(batch);
}
