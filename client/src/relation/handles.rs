//! Which relations a backend has handles on. The segment has one bit of that for each entry, so that
//! others can tell which relations nobody has open, and which ids nobody knows.

use super::location::Location;
use crate::session::Session;
use crate::wait::Patience;
use pagepool_shmem::{RelationId, Verdict};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// How often each relation is open, by entry and id.
#[derive(Default)]
pub(crate) struct Handles(RefCell<BTreeMap<(usize, RelationId), usize>>);

impl Handles {
    pub(crate) fn has(&self, id: RelationId) -> bool {
        self.0.borrow().contains_key(&(id.index(), id))
    }

    fn has_any_at(&self, index: usize) -> bool {
        self.0.borrow().range((index, RelationId(0))..(index + 1, RelationId(0))).next().is_some()
    }

    fn add(&self, id: RelationId) {
        *self.0.borrow_mut().entry((id.index(), id)).or_default() += 1;
    }

    /// Says whether that was the last.
    fn remove(&self, id: RelationId) -> bool {
        let (mut counts, key) = (self.0.borrow_mut(), (id.index(), id));
        let left = counts.remove(&key).unwrap_or(1) - 1;
        counts.extend((left > 0).then_some((key, left)));
        left == 0
    }
}

/// Keeps a relation open for the length of a call.
pub(crate) struct Opened<'a> {
    session: &'a Session,
    pub(crate) id: RelationId,
}

impl Drop for Opened<'_> {
    fn drop(&mut self) {
        self.session.close(self.id, || {});
    }
}

/// Keeps a relation open for a handle and its clones.
pub(super) struct Lease {
    session: Rc<Session>,
    id: RelationId,
    is_by_path: bool,
}

impl Lease {
    pub(super) fn new(session: &Rc<Session>, opened: Opened<'_>, location: &Location) -> Self {
        let id = std::mem::ManuallyDrop::new(opened).id;
        Self { session: session.clone(), id, is_by_path: !location.is_name() }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (session, id) = (&*self.session, self.id);
        if session.cluster().is_local() {
            session.remove_temporary(id);
        }
        session.close(id, || {
            // Other programs may use the file from now on. What fails here is left to a checkpoint.
            if self.is_by_path {
                let _ = session.write_back(&session.dirty_pages_of(id), Patience::Try);
            }
            session.outlast_tick(id);
        });
    }
}

impl Session {
    /// Whether any backend, alive or not yet reaped, has the relation open.
    #[inline]
    pub(crate) fn is_open(&self, id: RelationId) -> bool {
        !self.segment().openers(id.index()).is_empty()
    }

    /// As [`Session::is_open`], but it asks the kernel who lives.
    pub(super) fn is_open_to_the_living(&self, id: RelationId) -> bool {
        self.segment().openers(id.index()).iter().any(|slot| !self.cluster().reap_if_dead(slot))
    }

    /// For the holder of the relation's lock or the table's, either of which keeps the entry's id.
    pub(crate) fn note_opened(&self, id: RelationId) -> Opened<'_> {
        let (segment, me) = (self.segment(), self.latches().me());
        self.handles.add(id);
        segment.id_holders(id.index()).insert(me);
        segment.openers(id.index()).insert(me);
        self.note_use(id);
        Opened { session: self, id }
    }

    pub(super) fn note_use(&self, id: RelationId) {
        let now = self.segment().header.relation_clock.fetch_add(1, Relaxed);
        self.segment().relations[id.index()].last_used.store(now, SeqCst);
    }

    /// Runs `after_last` if nobody has the relation open any more, and it still exists.
    fn close(&self, id: RelationId, after_last: impl FnOnce()) {
        if !self.handles.remove(id) {
            return;
        }
        let (segment, me) = (self.segment(), self.latches().me());
        if self.ensure_live().is_ok() && segment.relation(id).is_some() {
            self.note_use(id);
            segment.openers(id.index()).remove(me);
            if !self.is_open(id) {
                self.catch_up_on_times(id, Verdict::Doubtful);
                after_last();
            }
        }
        if !self.handles.has_any_at(id.index()) {
            segment.id_holders(id.index()).remove(me);
        }
        self.close_idle_files();
    }
}
