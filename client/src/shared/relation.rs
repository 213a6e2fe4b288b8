//! A relation that any thread may use.

use super::loader::Fill;
use super::view::{SharedPin, View};
use crate::{Backend, Error, PinGuard, Relation, Result, ShareGuard};
use pagepool_engine::lending::{Holding, Kept, Lender, Need, Recipe, Visit};
use pagepool_engine::pages::Window;
use pagepool_engine::relations::RelationKey;
use pagepool_engine::slots::Patience;
use pagepool_engine::sys::fork::hold_off_forks;
use std::fmt;
use std::iter::Fuse;
use std::ops::RangeBounds;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

/// A [`Relation`] that any thread may use. Each slot opens it when it first needs it.
///
/// It follows the relation through a rename. Once that is dropped or replaced, its calls fail with [`Error::Dropped`].
#[derive(Clone)]
pub struct SharedRelation(Arc<Shared>);

struct Shared {
    recipe: Recipe<Relation>,
    name: String,
    page_size: usize,
    _fill: Option<Arc<Fill>>,
}

/// What a handle has meant so far: the relation, and the size of its pages.
#[derive(Default)]
struct Meaning(Mutex<Option<(RelationKey, usize)>>);

impl Meaning {
    fn update<R>(&self, work: impl FnOnce(&mut Option<(RelationKey, usize)>) -> R) -> R {
        // So that no child inherits the lock.
        let _no_forks = hold_off_forks();
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Opens the relation, and makes sure that it is the one that the handle has meant.
    fn open(&self, open: impl FnOnce(Option<RelationKey>) -> Result<Relation>) -> Result<Relation> {
        let known = self.update(|known| *known);
        let relation = match open(known.map(|(key, _)| key)) {
            Err(Error::NotFound { .. }) if known.is_some() => return Err(Error::Dropped),
            relation => relation?,
        };
        let found = (RelationKey::of(relation.as_ref()), relation.session.slot.page_size());
        match known {
            Some((key, _)) if !key.matches(&found.0) => Err(Error::Dropped),
            Some((_, page_size)) if page_size != found.1 => Err(relation.as_ref().location().invalid(
                "the daemon has another page_size now, so its blocks are not the same; open it again",
            )),
            _ => {
                self.update(|known| *known = Some(found));
                Ok(relation)
            }
        }
    }
}

impl SharedRelation {
    /// After the first time, `open` is told which relation is meant.
    pub(super) fn open(
        lender: &Lender,
        fill: Option<Arc<Fill>>,
        open: impl Fn(&Backend, Option<RelationKey>) -> Result<Relation> + Send + Sync + 'static,
    ) -> Result<Self> {
        let meaning = Meaning::default();
        let recipe = Recipe::new(lender, move |session| {
            meaning.open(|known| open(&Backend { session: session.clone() }, known))
        });
        let describe = |visit: &Visit| {
            let relation = recipe.follow(visit)?;
            Ok((relation.name().to_owned(), relation.session.slot.page_size()))
        };
        // SAFETY: only a string and a number leave.
        let (name, page_size) = unsafe { lender.lend(Need::Call, Patience::Wait, describe) }?;
        Ok(Self(Arc::new(Shared { recipe, name, page_size, _fill: fill })))
    }

    pub(super) fn recipe(&self) -> &Recipe<Relation> {
        &self.0.recipe
    }

    #[inline]
    fn visit<R: Send>(
        &self,
        need: Need,
        mut work: impl FnMut(&Visit, Rc<Relation>) -> Result<R> + Send,
    ) -> Result<R> {
        let recipe = self.recipe();
        // SAFETY: the bounds keep the relation from leaving through a result or a captured variable,
        // and the callers in this file put it nowhere else.
        unsafe {
            recipe.lender().lend(need, Patience::Wait, |visit| work(visit, recipe.follow(visit)?))
        }
    }

    #[inline]
    fn visit_if_at_hand<R: Send>(
        &self,
        work: impl FnOnce(&Visit, &Relation) -> Option<R> + Send,
    ) -> Option<R> {
        let recipe = self.recipe();
        // SAFETY: as in `visit`.
        unsafe { recipe.lender().lend_if_at_hand(|visit| work(visit, &*recipe.find(visit)?)) }
    }

    #[inline]
    fn call<R: Send>(
        &self,
        need: Need,
        mut work: impl FnMut(&Relation) -> Result<R> + Send,
    ) -> Result<R> {
        self.visit(need, move |_, relation| work(&relation))
    }

    #[inline]
    fn view(&self, visit: &Visit, guard: ShareGuard<'_>) -> View {
        let bytes = std::ptr::from_ref(&*guard);
        // SAFETY: a share guard borrows nothing but its session.
        let _latch = unsafe {
            let guard = std::mem::transmute::<ShareGuard<'_>, ShareGuard<'static>>(guard);
            Kept::new(self.recipe().lender(), visit, Holding::View, guard)
        };
        View { bytes, _latch }
    }

    /// The name or the absolute path that it was opened by.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// For the Python package: the name that it has now, after any rename.
    #[doc(hidden)]
    pub fn current_name(&self) -> Result<String> {
        self.call(Need::Call, |relation| {
            let open = relation.as_ref();
            Ok(relation
                .session
                .storage
                .files
                .current_location(open.id(), open.location())?
                .label
                .into())
        })
    }

    /// Bytes in one of its pages.
    pub fn page_size(&self) -> usize {
        self.0.page_size
    }

    /// As [`Relation::len`].
    pub fn len(&self) -> Result<u64> {
        self.call(Need::Call, |relation| relation.len())
    }

    /// As [`Relation::is_empty`].
    pub fn is_empty(&self) -> Result<bool> {
        self.call(Need::Call, |relation| relation.is_empty())
    }

    /// As [`Relation::blocks`].
    pub fn blocks(&self) -> Result<u32> {
        self.call(Need::Call, |relation| relation.blocks())
    }

    /// Takes a share latch on a page.
    #[inline]
    pub fn read(&self, block: u32) -> Result<View> {
        self.visit(Need::Call, |visit, relation| Ok(self.view(visit, relation.read(block)?)))
    }

    /// As [`SharedRelation::read`], but `None` if that would take I/O or a wait, or if this thread has
    /// not used the relation lately. An async task can try this before it leaves its executor.
    #[inline]
    pub fn read_if_resident(&self, block: u32) -> Option<View> {
        self.visit_if_at_hand(|visit, relation| {
            Some(self.view(visit, relation.as_ref().share_resident(block)?))
        })
    }

    /// Keeps a page in its frame, without access to its bytes.
    pub fn pin(&self, block: u32) -> Result<SharedPin> {
        self.visit(Need::Call, |visit, relation| {
            // SAFETY: the guard borrows the relation, which is kept beside it and dropped after it.
            let _pin = unsafe {
                let guard =
                    std::mem::transmute::<PinGuard<'_>, PinGuard<'static>>(relation.pin(block)?);
                Kept::new(self.recipe().lender(), visit, Holding::View, (guard, relation))
            };
            Ok(SharedPin { _pin })
        })
    }

    /// As [`Relation::read_at`].
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.call(Need::Call, |relation| relation.read_at(offset, buffer))
    }

    /// Fills all of `buffer` from byte `offset` on, and says whether it did. It gives up where
    /// [`SharedRelation::read_if_resident`] does, and at the end of the relation.
    #[inline]
    pub fn copy_if_resident(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.visit_if_at_hand(|_, relation| {
            Some(relation.as_ref().copy_if_resident(offset, buffer))
        }) == Some(true)
    }

    /// As [`Relation::write_at`]. It is no part of any batch that is open.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.call(Need::Change, |relation| relation.write_at(offset, bytes))
    }

    /// As [`Relation::extend`].
    pub fn extend(&self, pages: u32) -> Result<u32> {
        self.call(Need::Call, |relation| relation.extend(pages))
    }

    /// As [`Relation::truncate`].
    pub fn truncate(&self, blocks: u32) -> Result<()> {
        self.call(Need::Call, |relation| relation.truncate(blocks))
    }

    /// As [`Relation::set_len`].
    pub fn set_len(&self, bytes: u64) -> Result<()> {
        self.call(Need::Call, |relation| relation.set_len(bytes))
    }

    /// As [`Relation::sync`].
    pub fn sync(&self) -> Result<()> {
        self.recipe().lender().ensure_no_batch("sync")?;
        self.call(Need::Call, |relation| relation.sync())
    }

    /// As [`Relation::logging`].
    pub fn logging(&self) -> Result<crate::Logging> {
        self.call(Need::Call, |relation| relation.logging())
    }

    /// As [`Relation::set_logging`].
    pub fn set_logging(&self, logging: crate::Logging) -> Result<()> {
        self.call(Need::Call, |relation| relation.set_logging(logging))
    }

    /// As [`Relation::prefetch`].
    pub fn prefetch(&self, blocks: impl RangeBounds<u32>) -> Result<u32> {
        let blocks = (blocks.start_bound().cloned(), blocks.end_bound().cloned());
        self.call(Need::Call, |relation| relation.prefetch(blocks))
    }

    /// As [`Relation::prefetch_blocks`].
    pub fn prefetch_blocks(&self, blocks: impl IntoIterator<Item = u32>) -> Result<u32> {
        let blocks = Vec::from_iter(blocks);
        self.call(Need::Call, |relation| relation.prefetch_blocks(blocks.iter().copied()))
    }

    /// As [`Relation::stream`]. It needs a slot only during each step, and for the views that it gave.
    pub fn stream<Blocks: IntoIterator<Item = u32>>(
        &self,
        blocks: Blocks,
    ) -> SharedStream<Blocks::IntoIter> {
        let (relation, window) = (self.clone(), Window::default());
        SharedStream { relation, blocks: blocks.into_iter().fuse(), window }
    }

    /// As [`Relation::invalidate`].
    pub fn invalidate(&self, blocks: impl RangeBounds<u32>) -> Result<()> {
        let blocks = (blocks.start_bound().cloned(), blocks.end_bound().cloned());
        self.call(Need::Call, |relation| relation.invalidate(blocks))
    }

    /// As [`Relation::remove`].
    pub fn remove(self) -> Result<()> {
        self.call(Need::Call, |relation| relation.clone().remove())
    }
}

/// The pages of a list of blocks, each with its block number. See [`SharedRelation::stream`].
#[must_use = "a stream reads nothing until it is iterated"]
pub struct SharedStream<Blocks> {
    relation: SharedRelation,
    blocks: Fuse<Blocks>,
    window: Window,
}

impl<Blocks: Iterator<Item = u32>> Iterator for SharedStream<Blocks> {
    type Item = Result<(u32, View)>;

    fn next(&mut self) -> Option<Self::Item> {
        // What keeps the first two steps from working is reported by the third.
        let shared = &self.relation;
        let size = |block| {
            shared
                .visit_if_at_hand(|_, it| Some(it.as_ref().ahead().window_from(block)))
                .unwrap_or(1)
        };
        let load = |blocks: &[u32]| {
            shared.call(Need::Call, |it| Ok(it.as_ref().ahead().load(blocks))).unwrap_or_default()
        };
        let wanted = self.window.advance(&mut self.blocks, size, load)?;
        Some(shared.visit(Need::Call, |visit, relation| {
            Ok((wanted.block, shared.view(visit, (*relation).as_ref().ahead().share(wanted)?)))
        }))
    }
}

impl<Blocks> fmt::Debug for SharedStream<Blocks> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedStream").field("relation", &self.relation).finish_non_exhaustive()
    }
}

impl fmt::Debug for SharedRelation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedRelation").field("name", &self.name()).finish()
    }
}
