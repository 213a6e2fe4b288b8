//! A writer against a review of its relation's dirty map.

use crate::atomic::Ordering::Release;
use crate::descriptor::ClaimKind;
use crate::dirty_map::DirtyMap;
use crate::world::{FRAME, World};
use std::sync::Arc;

#[test]
fn a_review_never_unlists_a_page_that_is_being_dirtied() {
    loom::model(|| {
        let shared = Arc::new((World::new(1), DirtyMap::default()));
        // Left from an earlier change, so the writer may find nothing to do.
        shared.1.mark(0);
        let for_writer = shared.clone();
        let writer = loom::thread::Builder::new().stack_size(1 << 17).spawn(move || {
            let (world, map) = &*for_writer;
            world.latches(0).claim(FRAME, ClaimKind::Write).unwrap();
            map.mark(0);
            world.descriptor().dirty.store(1, Release);
            world.latches(0).release(FRAME, world.descriptor());
            assert_eq!(map.stretches().next(), Some(0));
        });
        let (descriptor, map) = (shared.0.descriptor(), &shared.1);
        map.review(0, || descriptor.state().writer().is_some() || descriptor.is_dirty());
        writer.unwrap().join().unwrap();
        assert_eq!(map.stretches().next(), Some(0));
    });
}
