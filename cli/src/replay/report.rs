//! A replay's result, as a table, as PostgreSQL's notices or as JSON.

use std::path::Path;

use pagepool_cli_support::output::Table;
use serde::Serialize;

use super::RELATION;
use super::dealer::Event;
use super::parse::LineError;

#[derive(Serialize)]
pub struct Report {
    pub policy: String,
    pub frames: u32,
    pub blocks: u32,
    pub warm: bool,
    pub steps: Vec<Event>,
    #[serde(flatten)]
    pub totals: Totals,
    /// What ended the case before its last line.
    pub error: Option<LineError>,
}

#[derive(Serialize)]
pub struct Totals {
    hits: usize,
    misses: usize,
    evictions: usize,
}

impl Totals {
    pub fn of(events: &[Event]) -> Self {
        let count = |counts: fn(&&Event) -> bool| events.iter().filter(counts).count();
        Self {
            hits: count(|event| event.hit == Some(true)),
            misses: count(|event| event.hit == Some(false)),
            evictions: count(|event| event.evicted.is_some()),
        }
    }
}

impl Report {
    pub fn table(&self) -> String {
        let optional = |number: Option<u32>| number.map(|n| n.to_string()).unwrap_or_default();
        let mut table =
            Table::new(["line", "operation", "block", "frame", "result", "evicted", "pins"]);
        for event in &self.steps {
            let result = event.hit.map_or("", |hit| if hit { "hit" } else { "miss" });
            table.row([
                event.line.to_string(),
                event.operation.to_owned(),
                event.block.to_string(),
                optional(event.frame),
                result.to_owned(),
                optional(event.evicted),
                event.pins.to_string(),
            ]);
        }
        let Totals { hits, misses, evictions } = self.totals;
        let ratio = match hits + misses {
            0 => String::new(),
            accesses => format!(", hit ratio {:.1}%", 100.0 * hits as f64 / accesses as f64),
        };
        format!(
            "policy {}, frames {}, blocks {}, {} start\n\n{table}\n\
             hits {hits}, misses {misses}, evictions {evictions}{ratio}\n",
            self.policy,
            self.frames,
            self.blocks,
            if self.warm { "warm" } else { "cold" },
        )
    }

    /// What PostgreSQL prints when the course's `test_bufmgr` extension runs `file`.
    pub fn notices(&self, file: &Path) -> String {
        const PREFIX: &str = "NOTICE:  test_bufmgr";
        let mut text = format!("{PREFIX} testcase {RELATION} {}\n", case_number(file));
        for Event { operation, block, frame, .. } in &self.steps {
            let frame = frame.map_or(-1, i64::from);
            text += &format!("{PREFIX} {operation} blkno {block} bufid {frame}\n");
        }
        text
    }
}

/// The number that ends the file's name before its extensions, or 0.
fn case_number(file: &Path) -> u64 {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let trailing_number = |part: &str| {
        let before = part.trim_end_matches(|last: char| last.is_ascii_digit());
        part[before.len()..].parse().ok()
    };
    name.rsplit('.').find_map(trailing_number).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_case_number_ends_the_name() {
        for (file, number) in [
            ("lab1/testcase7.ops", 7),
            ("cs3223-case012.c.txt", 12),
            ("v1.2-case3", 3),
            ("lab1/mine.ops", 0),
            ("-", 0),
        ] {
            assert_eq!(case_number(Path::new(file)), number, "{file}");
        }
    }
}
