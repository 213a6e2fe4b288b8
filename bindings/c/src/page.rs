//! Share latches and pins.

use crate::form::{Form, alike};
use crate::relation::Relation;
use crate::status::{Status, call, end, given, place_for};
use pagepool::{PinGuard, ShareGuard, SharedPin, View};
use pagepool_engine::pages::QuickShare;
use std::mem::MaybeUninit;

/// A share latch. It may be moved, but only one copy is released.
#[repr(C)]
pub struct Page {
    /// The frame itself, which nobody can change until the release. Null if the read failed.
    pub data: *const u8,
    /// Bytes in a page.
    pub size: usize,
    /// Not for the caller.
    pub latch: MaybeUninit<[usize; 10]>,
}

pub(crate) type Guard<'r> = Form<ShareGuard<'r>, Box<View>>;

/// What `Page::latch` holds.
#[repr(C)]
struct Latch<'r> {
    quick: Option<QuickShare<'r>>,
    /// Written, and of any meaning, only while `quick` is none and `Page::data` is not null.
    usual: MaybeUninit<Guard<'r>>,
}

const _: () = assert!(
    size_of::<Latch<'_>>() <= size_of::<[usize; 10]>()
        && align_of::<Latch<'_>>() == align_of::<usize>()
);

impl Page {
    #[inline(always)]
    fn write<'p, 'r>(
        place: &'p mut MaybeUninit<Self>,
        bytes: *const [u8],
        quick: Option<QuickShare<'r>>,
    ) -> &'p mut MaybeUninit<Guard<'r>> {
        let page = place.write(Self {
            data: bytes.cast(),
            size: bytes.len(),
            latch: MaybeUninit::uninit(),
        });
        let latch = page.latch.as_mut_ptr().cast::<Latch<'r>>();
        // SAFETY: it fits, as is asserted above, and the relation outlives it by the contract.
        unsafe {
            (&raw mut (*latch).quick).write(quick);
            &mut (*latch).usual
        }
    }

    /// Makes it a page that needs no release.
    pub(crate) fn clear(place: &mut MaybeUninit<Self>) {
        Self::write(place, std::ptr::slice_from_raw_parts(std::ptr::null(), 0), None);
    }

    pub(crate) fn fill(place: &mut MaybeUninit<Self>, guard: Guard<'_>) {
        let bytes: *const [u8] = match &guard {
            Guard::Own(guard) => &**guard,
            Guard::Shared(view) => &***view,
        };
        Self::write(place, bytes, None).write(guard);
    }

    /// # Safety
    ///
    /// `data` is not null, so [`Page::write`] has been here.
    #[inline(always)]
    unsafe fn latch(&mut self) -> &mut Latch<'_> {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.latch.as_mut_ptr().cast() }
    }
}

/// Keeps a page in its frame, without access to its bytes.
pub struct Pin {
    _guard: Form<PinGuard<'static>, SharedPin>,
}

/// Takes a share latch on a page.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_read(
    relation: Option<&Relation>,
    block: u32,
    page: Option<&mut MaybeUninit<Page>>,
) -> Status {
    match (relation, page) {
        (Some(relation @ Relation(Form::Own(own))), Some(page)) => {
            match QuickShare::take(own.as_ref(), block) {
                Some((quick, bytes)) => {
                    Page::write(page, bytes, Some(quick));
                    Status::PagepoolOk
                }
                None => read_slowly(Some(relation), block, Some(page)),
            }
        }
        (relation, page) => read_slowly(relation, block, page),
    }
}

/// In C's convention, which cannot unwind, so that the call to it is a jump.
#[inline(never)]
extern "C" fn read_slowly(
    relation: Option<&Relation>,
    block: u32,
    page: Option<&mut MaybeUninit<Page>>,
) -> Status {
    call(|| {
        let page = given(page)?;
        Page::clear(page);
        let guard = match &given(relation)?.0 {
            Form::Own(own) => Guard::Own(own.read(block)?),
            Form::Shared(shared) => Guard::Shared(shared.read(block)?.into()),
        };
        Page::fill(page, guard);
        Ok(())
    })
}

/// Releases the latch. It does nothing after a read that failed, or a second time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_release(page: Option<&mut Page>) {
    let Some(page) = page.filter(|page| !page.data.is_null()) else { return };
    // SAFETY: `data` is not null. The latch is read bit for bit, and a copy that comes back is forgotten.
    unsafe {
        match (&raw const page.latch().quick)
            .read()
            .map(|quick| quick.release().map_err(std::mem::forget))
        {
            Some(Ok(())) => page.data = std::ptr::null(),
            _ => release_slowly(page),
        }
    }
}

/// # Safety
///
/// `page.data` is not null.
#[inline(never)]
unsafe extern "C" fn release_slowly(page: &mut Page) {
    call(|| {
        // SAFETY: by the caller's promise there is one latch or the other.
        let latch = unsafe { page.latch() };
        if latch.quick.take().is_none() {
            // SAFETY: as above.
            unsafe { latch.usual.assume_init_drop() };
        }
        Ok(())
    });
    page.data = std::ptr::null();
}

/// Pins a page.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_pin_page(
    relation: Option<&'static Relation>,
    block: u32,
    pin: Option<&mut MaybeUninit<*mut Pin>>,
) -> Status {
    call(|| {
        place_for(pin)?(Pin { _guard: alike!(&given(relation)?.0, it => it.pin(block)?) });
        Ok(())
    })
}

/// Ends the pin.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_unpin(pin: Option<Box<Pin>>) {
    end(pin);
}
