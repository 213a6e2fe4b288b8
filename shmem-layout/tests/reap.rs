//! Reaping, on a real segment in private memory.
#![allow(unsafe_code, reason = "formatting and reaping a segment are unsafe")]

use pagepool_shmem::{ClaimKind, FrameId, Geometry, Intent, RelationId, Segment, SlotId, Tag};
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::SeqCst;

#[derive(Clone)]
#[repr(align(4096))]
struct Page(#[allow(dead_code, reason = "reached through the segment")] [u8; 4096]);

/// A writer that got the last page under the old length could commit bytes past the new end.
#[test]
fn a_dead_truncates_length_shows_before_its_pages_are_released() {
    let geometry =
        Geometry { frames: 1, page_size: 4096, max_backends: 1, max_relations: 1, batch_pages: 1 };
    let pages = Segment::size(&geometry, 0).div_ceil(4096) as usize;
    let mut memory = vec![Page([0; 4096]); pages];
    let start = NonNull::from(&mut memory[..]).cast();
    let bytes = NonNull::slice_from_raw_parts(start, pages * 4096);
    // SAFETY: the memory is zeroed and aligned, and outlives the segment.
    let segment = unsafe { Segment::format(bytes, &geometry, 0) }.unwrap();

    let (dead, frame, id) = (SlotId(0), FrameId(0), RelationId::new(0, 1));
    let (relation, descriptor) = (&segment.relations[0], &segment.descriptors[0]);
    segment.header.relations_used.store(1, SeqCst);
    relation.grow(4096);
    relation.publish(id);
    relation.lock().try_lock(dead).unwrap();
    segment.latches(dead).claim(frame, ClaimKind::Discard).unwrap();
    segment.table.insert(frame, Tag::new(id, 0));
    descriptor.validate();
    relation.decide(Intent::Truncate(100));

    let length_at_release = Cell::new(None);
    let wake = |word: &_| {
        if std::ptr::eq(word, &descriptor.state) {
            length_at_release.set(Some(relation.length()));
        }
    };
    // SAFETY: nobody else uses the segment.
    unsafe { segment.reap(dead, &wake) };
    assert_eq!(length_at_release.get(), Some(100));
}
