//! The miss path of a loader relation.

use super::tickets::HeldTicket;
use crate::page::{Claim, Found};
use crate::pool::Route;
use crate::session::Session;
use crate::wait::Patience;
use crate::{Error, Result};
use pagepool_shmem::limits::MAX_HELD_PAGES;
use pagepool_shmem::{RelationEntry, Tag};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Session {
    /// Finds the page `tag`, calling the loader or waiting for another backend's if it is absent.
    #[cold]
    pub(crate) fn find_or_fill(
        &self,
        entry: &RelationEntry,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Found<'_>> {
        let run_pages = entry.run_pages.load(SeqCst).max(1);
        let run = Tag(tag.0 - u64::from(tag.block() % run_pages));
        loop {
            let Some(source) = self.source(tag)? else {
                drop(self.lock_relation(tag.relation())?);
                continue;
            };
            // 1. Take the run's ticket, or wait for whoever has it. Either way, look again.
            let ticket = self.take_ticket(run)?;
            if let Some(frame) = self.look_up(tag)? {
                return Ok(Found::Resident(frame));
            }
            let Some(ticket) = ticket else {
                match patience {
                    Patience::Wait => self.await_ticket(run)?,
                    Patience::Try if self.ticket_is_free(run) => {}
                    Patience::Try => return Ok(Found::Busy),
                }
                if let Some(frame) = self.look_up(tag)? {
                    return Ok(Found::Resident(frame));
                }
                continue;
            };
            // 2. Make the bytes.
            let bytes = self.call_loader(route, run, run_pages, source.length)?;
            // 3. Enter the page that is wanted, and keep it while the others find room.
            let size = self.segment().page_size();
            let wanted = bytes.chunks(size).nth((tag.0 - run.0) as usize).unwrap_or_default();
            let Some(claim) = self.install(&ticket, tag, wanted, route)? else { continue };
            let frames =
                self.segment().pools[claim.descriptor().pool().index()].frames.load(Relaxed);
            // The later pages come first, as the likelier to be wanted next.
            let pages = (run.0..).map(Tag).zip(bytes.chunks(size));
            let others = pages
                .clone()
                .skip_while(|page| page.0 <= tag)
                .chain(pages.take_while(|page| page.0 < tag));
            // Nobody has used them yet, so a policy would often take one as the victim for the next.
            let (mut kept, most_kept) =
                (VecDeque::new(), (frames as usize / 2).min(MAX_HELD_PAGES / 2));
            for (other, bytes) in others.take(frames as usize - 1) {
                // Whatever is in the way, a miss on that page meets it too, and deals with it.
                if self.segment().table.probe(other).is_none()
                    && let Ok(Some((claim, _))) = self.reserve(other, None, Patience::Try)
                {
                    kept.extend(self.copy_in(&ticket, claim, bytes).ok().flatten());
                    kept.drain(..kept.len().saturating_sub(most_kept));
                }
            }
            return Ok(Found::Loaded(claim));
        }
    }

    fn call_loader(
        &self,
        route: Option<&Route>,
        run: Tag,
        run_pages: u32,
        length: u64,
    ) -> Result<Vec<u8>> {
        let fill = route.and_then(|route| route.fill.as_ref()).ok_or(Error::Dropped)?;
        let size = self.segment().page_size() as u64;
        let length = (length - u64::from(run.block()) * size).min(u64::from(run_pages) * size);
        let mut bytes = vec![0; length as usize];
        let number = run.block() / run_pages;
        fill(number, &mut bytes).map_err(|source| Error::LoaderFailed {
            relation: self.relation_label(run.relation()),
            run: number,
            source,
        })?;
        Ok(bytes)
    }

    /// `None` if the bytes are outdated.
    fn install(
        &self,
        ticket: &HeldTicket<'_>,
        tag: Tag,
        bytes: &[u8],
        route: Option<&Route>,
    ) -> Result<Option<Claim<'_>>> {
        while !ticket.is_outdated() && self.look_up(tag)?.is_none() {
            if let Some((claim, _)) = self.reserve(tag, route, Patience::Wait)? {
                return self.copy_in(ticket, claim, bytes);
            }
        }
        Ok(None)
    }

    /// Fills a frame that has just been reserved, or frees it if the bytes are outdated.
    fn copy_in<'a>(
        &self,
        ticket: &HeldTicket<'_>,
        claim: Claim<'a>,
        bytes: &[u8],
    ) -> Result<Option<Claim<'a>>> {
        // After the frame is tagged, so an invalidation either shows here or finds the frame.
        if ticket.is_outdated() {
            return self.free_frame(claim).map(|()| None);
        }
        // SAFETY: the frame is claimed and invalid, so nobody holds it or will be admitted.
        let page = unsafe { &mut *self.segment().page(claim.frame()) };
        let (inside, outside) = page.split_at_mut(bytes.len());
        inside.copy_from_slice(bytes);
        outside.fill(0);
        self.finish_load(claim.descriptor());
        Ok(Some(claim))
    }
}
