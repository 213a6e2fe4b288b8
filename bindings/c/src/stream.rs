//! Reading many pages with few waits for the disk.

use crate::form::{Form, alike, either};
use crate::page::{Guard, Page};
use crate::relation::Relation;
use crate::status::{Status, call, end, given, place_for};
use std::ffi::c_void;
use std::mem::MaybeUninit;

type Blocks = Box<dyn Iterator<Item = u32>>;

/// Gives the pages of a list of blocks, one after the other.
pub struct Stream(Form<pagepool::Stream<'static, Blocks>, pagepool::SharedStream<Blocks>>);

/// Stores the next block of a stream and returns true, or returns false at the end. It must return:
/// no exception or longjmp may leave it.
pub type NextBlock = Option<unsafe extern "C" fn(context: *mut c_void, block: *mut u32) -> bool>;

/// Loads those of `count` blocks, in any order, that are not in the pool. The disk gets many requests
/// at once. `loaded`, which may be null, gets how many pages that was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_prefetch_blocks(
    relation: Option<&Relation>,
    blocks: *const u32,
    count: usize,
    loaded: Option<&mut MaybeUninit<u32>>,
) -> Status {
    call(|| {
        given((count == 0 || !blocks.is_null()).then_some(()))?;
        // SAFETY: the caller lends this many numbers.
        let blocks = (0..count).map(|index| unsafe { blocks.add(index).read() });
        let pages = either!(&given(relation)?.0, it => it.prefetch_blocks(blocks))?;
        loaded.map(|place| place.write(pages));
        Ok(())
    })
}

/// Begins to read the blocks that `next` gives. At a page that is not in the pool, it asks for further
/// blocks and loads them all at once. The relation and `context` must last until the stream is closed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagepool_stream_open(
    relation: Option<&'static Relation>,
    next: NextBlock,
    context: *mut c_void,
    stream: Option<&mut MaybeUninit<*mut Stream>>,
) -> Status {
    call(|| {
        let (put, next) = (place_for(stream)?, given(next)?);
        let blocks: Blocks = Box::new(std::iter::from_fn(move || {
            let mut block = 0;
            // SAFETY: the caller gave the function for this use.
            unsafe { next(context, &raw mut block) }.then_some(block)
        }));
        put(Stream(alike!(&given(relation)?.0, it => it.stream(blocks))));
        Ok(())
    })
}

/// Takes a share latch on the stream's next page, as `pagepool_read` does. At the end it succeeds with
/// `page->data` null. `block` may be null. After an error the stream goes on with the next block.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_stream_next(
    stream: Option<&mut Stream>,
    block: Option<&mut MaybeUninit<u32>>,
    page: Option<&mut MaybeUninit<Page>>,
) -> Status {
    call(|| {
        let page = given(page)?;
        Page::clear(page);
        let next = match &mut given(stream)?.0 {
            Form::Own(it) => it.next().transpose()?.map(|(at, guard)| (at, Guard::Own(guard))),
            Form::Shared(it) => {
                it.next().transpose()?.map(|(at, view)| (at, Guard::Shared(view.into())))
            }
        };
        if let Some((at, guard)) = next {
            block.map(|place| place.write(at));
            Page::fill(page, guard);
        }
        Ok(())
    })
}

/// Ends the stream. The pages that it gave stay latched until they are released.
#[unsafe(no_mangle)]
pub extern "C" fn pagepool_stream_close(stream: Option<Box<Stream>>) {
    end(stream);
}
