//! `--html`: one page that steps through a replay.

mod sweep;

use std::path::Path;

use pagepool::{Backend, Relation};
use pagepool_admin::{Snapshot, page_key, snapshot};
use pagepool_cli_support::output::{Failure, printable};
use pagepool_policies::Notice;
use serde::Serialize;
use sweep::Visit;

use super::dealer::Event;
use super::parse::{Operation, Step};
use super::report::Report;

const MAX_FRAMES: u32 = 1024;
/// Frames times operations.
const MAX_CELLS: usize = 1_000_000;

/// The pool between two operations. Frames are in the policy's order.
#[derive(Serialize)]
struct Picture {
    /// The frame's number, its block, its usage, its pins and whether it is dirty. A block is null
    /// for a free frame, and -1 for a page of another relation.
    frames: Vec<(u32, Option<i64>, u8, u32, u8)>,
    hand: Option<u32>,
}

/// Watches the real pool during a replay.
pub struct Film<'a> {
    backend: &'a Backend,
    relation: &'a Relation,
    latest: Snapshot,
    /// The start, and then after each operation.
    pictures: Vec<Picture>,
    /// For each operation: the policy's search for a victim, if there was one.
    sweeps: Vec<Vec<Visit>>,
}

pub fn ensure_fits(frames: u32, steps: usize) -> Result<(), Failure> {
    if frames > MAX_FRAMES || frames as usize * steps > MAX_CELLS {
        return Err(Failure::usage(format!(
            "--html draws up to {MAX_FRAMES} frames, and {MAX_CELLS} frames times operations; \
             this is {frames} times {steps}"
        )));
    }
    Ok(())
}

impl<'a> Film<'a> {
    pub fn start(backend: &'a Backend, relation: &'a Relation) -> Result<Self, Failure> {
        let mut film = Self {
            backend,
            relation,
            latest: snapshot(backend)?,
            pictures: Vec::new(),
            sweeps: Vec::new(),
        };
        film.add_picture();
        Ok(film)
    }

    fn add_picture(&mut self) {
        let (order, hand) = sweep::order(&self.latest);
        let first_key = page_key(self.relation, 0);
        let frames = order.into_iter().map(|position| {
            let frame = self.latest.frames[position as usize];
            let block = frame.page.map(|key| u32::try_from(key ^ first_key).map_or(-1, i64::from));
            (frame.frame, block, frame.usage, frame.pins, frame.is_dirty.into())
        });
        let hand = hand.map(|position| self.latest.frames[position as usize].frame);
        self.pictures.push(Picture { frames: frames.collect(), hand });
    }

    /// Call it after each step; `event` is `None` if the step failed.
    pub fn record(&mut self, step: Step, event: Option<&Event>) -> Result<(), Failure> {
        let before = std::mem::replace(&mut self.latest, snapshot(self.backend)?);
        let key = page_key(self.relation, step.block);
        let needs_victim = !matches!(step.operation, Operation::Unpin | Operation::Free)
            && step.block < self.relation.blocks()?
            && before.frames.iter().all(|frame| frame.page.is_some_and(|page| page != key));
        let mut visits = if needs_victim { sweep::rerun(&before, key) } else { Vec::new() };
        match (visits.last().and_then(Visit::victim), event) {
            (Some(victim), Some(event)) if Some(victim) != event.frame => {
                return Err(
                    "another client has used the pool meanwhile; --html needs it alone".into()
                );
            }
            // The step failed before it came to the pool.
            (Some(_), None) => visits.clear(),
            // Further laps over pinned frames say nothing new.
            (None, _) => visits.truncate(before.frames.len()),
            _ => {}
        }
        self.sweeps.push(visits);
        self.add_picture();
        Ok(())
    }

    pub fn page(&self, file: &Path, report: &Report) -> Result<String, Failure> {
        let policy = self.latest.policy;
        let data = serde_json::json!({
            "title": printable(&file.file_name().unwrap_or_default().to_string_lossy()),
            "summary": policy.summary(),
            "has_bit": policy.on_hit() == Notice::Count(1),
            "report": report,
            "pictures": self.pictures,
            "sweeps": self.sweeps,
        });
        // Nothing in a string may end the element or open a comment.
        let data = data.to_string().replace('<', "\\u003c");
        let (before, after) = include_str!("page.html")
            .split_once("@DATA@")
            .ok_or("the page has no place for its data")?;
        Ok([before, &data, &after.replace("@SCRIPT@", include_str!("page.js"))].concat())
    }
}
