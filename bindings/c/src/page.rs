//! Share latches and pins.

use crate::relation::Relation;
use crate::status::{Status, call, end, given, place_for};
use pagepool::{PinGuard, ShareGuard};
use std::mem::MaybeUninit;

/// A share latch. It may be moved, but only one copy is released.
#[repr(C)]
pub struct Page {
    /// The frame itself, which nobody can change meanwhile. Null when no latch is held.
    pub data: *const u8,
    /// Bytes in a page.
    pub size: usize,
    /// Not for the caller.
    pub guard: MaybeUninit<[usize; 8]>,
}

const _: () = assert!(
    size_of::<ShareGuard<'_>>() <= size_of::<[usize; 8]>()
        && align_of::<ShareGuard<'_>>() <= align_of::<usize>()
);

/// Keeps a page in its frame, without access to its bytes.
pub struct Pin {
    _guard: PinGuard<'static>,
}

/// Takes a share latch on a page.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_read(
    relation: Option<&Relation>,
    block: u32,
    page: Option<&mut MaybeUninit<Page>>,
) -> Status {
    call(|| {
        let unheld = Page { data: std::ptr::null(), size: 0, guard: MaybeUninit::uninit() };
        let page = given(page)?;
        let guard = match given(relation).and_then(|relation| Ok(relation.0.read(block)?)) {
            Ok(guard) => guard,
            Err(status) => {
                page.write(unheld);
                return Err(status);
            }
        };
        let page = page.write(Page { data: guard.as_ptr(), size: guard.len(), ..unheld });
        // SAFETY: it fits, as is asserted above, and the relation outlives it by the contract.
        unsafe { page.guard.as_mut_ptr().cast::<ShareGuard<'_>>().write(guard) };
        Ok(())
    })
}

/// Releases the latch. It does nothing after a read that failed, or a second time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_release(page: Option<&mut Page>) {
    if let Some(page) = page.filter(|page| !page.data.is_null()) {
        page.data = std::ptr::null();
        call(|| {
            // SAFETY: `data` was not null, so `pagepool_read` has put a guard here.
            drop(unsafe { page.guard.as_ptr().cast::<ShareGuard<'_>>().read() });
            Ok(())
        });
    }
}

/// Pins a page.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_pin_page(
    relation: Option<&'static Relation>,
    block: u32,
    pin: Option<&mut MaybeUninit<*mut Pin>>,
) -> Status {
    call(|| {
        place_for(pin)?(Pin { _guard: given(relation)?.0.pin(block)? });
        Ok(())
    })
}

/// Ends the pin.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_unpin(pin: Option<Box<Pin>>) {
    end(pin);
}
