//! The miss path of a loader relation.

use super::tickets::{HeldTicket, Tickets};
use crate::cluster::Cluster;
use crate::error::{Error, LoadError, Result};
use crate::pages::{Filler, Found, Misses, Route};
use crate::slots::{Claim, Patience, Wait};
use pagepool_shmem::Tag;
use pagepool_shmem::limits::MAX_HELD_PAGES;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Makes one run of pages.
pub(super) type Fill = dyn Fn(u32, &mut [u8]) -> Result<(), LoadError>;

/// Serves misses by calling a user's function.
pub(super) struct Callback(pub(super) Box<Fill>);

impl Filler for Callback {
    fn find_or_fill<'m>(
        &self,
        misses: &'m Misses,
        tag: Tag,
        route: Option<&Route>,
        patience: Patience,
    ) -> Result<Found<'m>> {
        let (segment, tickets) = (misses.slot.segment(), Tickets(&misses.slot));
        misses.slot.ensure_live()?;
        if let Some((frame, _)) = segment.table.probe(tag) {
            return Ok(Found::Resident(frame));
        }
        let entry = segment.relation(tag.relation()).ok_or(Error::Dropped)?;
        let run_pages = entry.run_pages.load(SeqCst).max(1);
        let run = Tag(tag.0 - u64::from(tag.block() % run_pages));
        let (wait, mut is_done_waiting) = (&mut Wait::default(), false);
        loop {
            let Some(source) = misses.source(tag)? else {
                drop(misses.locks.lock_relation(tag.relation())?);
                continue;
            };
            // 1. Take the run's ticket, or wait for whoever has it. Either way, look again.
            let ticket = tickets.take(run, is_done_waiting)?;
            if let Some(frame) = misses.slot.look_up(tag)? {
                return Ok(Found::Resident(frame));
            }
            let Some(ticket) = ticket else {
                match patience {
                    Patience::Wait => is_done_waiting = !tickets.wait_for(run, tag, wait)?,
                    Patience::Try if tickets.is_free(run) => {}
                    Patience::Try => return Ok(Found::Busy),
                }
                if let Some(frame) = misses.slot.look_up(tag)? {
                    return Ok(Found::Resident(frame));
                }
                continue;
            };
            // 2. Make the bytes.
            let bytes = self.call(misses.slot.cluster(), run, run_pages, source.length)?;
            // 3. Enter the page that is wanted, and keep it while the others find room.
            let size = segment.page_size();
            let wanted = bytes.chunks(size).nth((tag.0 - run.0) as usize).unwrap_or_default();
            let Some(claim) = install(misses, &ticket, tag, wanted, route)? else { continue };
            let frames = segment.pools[claim.descriptor().pool().index()].frames.load(Relaxed);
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
                if segment.table.probe(other).is_none()
                    && let Ok(Some((claim, _))) = misses.reserve(other, None, Patience::Try)
                {
                    kept.extend(copy_in(misses, &ticket, claim, bytes).ok().flatten());
                    kept.drain(..kept.len().saturating_sub(most_kept));
                }
            }
            return Ok(Found::Loaded(claim));
        }
    }
}

impl Callback {
    fn call(&self, cluster: &Cluster, run: Tag, run_pages: u32, length: u64) -> Result<Vec<u8>> {
        let size = cluster.segment().page_size() as u64;
        let length = (length - u64::from(run.block()) * size).min(u64::from(run_pages) * size);
        let mut bytes = vec![0; length as usize];
        let number = run.block() / run_pages;
        self.0(number, &mut bytes).map_err(|source| Error::LoaderFailed {
            relation: cluster.relation_label(run.relation()),
            run: number,
            source,
        })?;
        Ok(bytes)
    }
}

/// `None` if the bytes are outdated.
fn install<'m>(
    misses: &'m Misses,
    ticket: &HeldTicket<'_>,
    tag: Tag,
    bytes: &[u8],
    route: Option<&Route>,
) -> Result<Option<Claim<'m>>> {
    while !ticket.is_outdated() && misses.slot.look_up(tag)?.is_none() {
        if let Some((claim, _)) = misses.reserve(tag, route, Patience::Wait)? {
            return copy_in(misses, ticket, claim, bytes);
        }
    }
    Ok(None)
}

/// Fills a frame that has just been reserved, or frees it if the bytes are outdated.
fn copy_in<'a>(
    misses: &Misses,
    ticket: &HeldTicket<'_>,
    claim: Claim<'a>,
    bytes: &[u8],
) -> Result<Option<Claim<'a>>> {
    // After the frame is tagged, so an invalidation either shows here or finds the frame.
    if ticket.is_outdated() {
        return misses.pools.free_frame(claim).map(|()| None);
    }
    // SAFETY: the frame is claimed and invalid, so nobody holds it or will be admitted.
    let page = unsafe { &mut *misses.slot.segment().page(claim.frame()) };
    let (inside, outside) = page.split_at_mut(bytes.len());
    inside.copy_from_slice(bytes);
    outside.fill(0);
    misses.finish_load(claim.descriptor());
    Ok(Some(claim))
}
