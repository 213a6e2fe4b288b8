//! `ctl segments`: the named segments of every data directory of this user.

use std::process::ExitCode;

use pagepool_cli_support::output::{Failure, Table, print, print_json};
use pagepool_engine::cluster::SegmentState;
use pagepool_server::{Kept, NamedSegment, segment_names};
use pagepool_text::rounded_size;
use serde::Serialize;

use super::{Format, Outcome, succeed, warn};

#[derive(clap::Args)]
pub struct SegmentsArgs {
    /// Only these segments
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Remove those that are unused and clean, and whose data directory is gone
    #[arg(long)]
    remove: bool,
    /// Remove the named segments even if dirty pages are lost; never one that is in use
    #[arg(long, requires = "remove", requires = "names")]
    force: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Row {
    name: String,
    bytes: u64,
    state: &'static str,
    dirty: Option<u64>,
    in_use: bool,
    removed: bool,
    data_dir: Option<String>,
}

pub fn segments(args: &SegmentsArgs) -> Outcome {
    let is_by_name = !args.names.is_empty();
    let found = if is_by_name { find_named(&args.names)? } else { find_all()? };
    let (mut rows, mut refusals) = (Vec::new(), Vec::new());
    for segment in found {
        let survey = &segment.survey;
        let is_chosen = args.remove && (is_by_name || survey.state == SegmentState::Orphaned);
        let kept = if is_chosen { segment.remove(args.force)? } else { None };
        refusals.extend(kept.map(|kept| refusal(&segment.name, kept)));
        rows.push(Row {
            bytes: segment.bytes,
            state: state_name(survey.state),
            dirty: survey.dirty,
            in_use: survey.in_use,
            removed: is_chosen && kept.is_none(),
            data_dir: survey.data_dir.as_ref().map(|dir| dir.display().to_string()),
            name: segment.name,
        });
    }
    if args.format.json {
        print_json(&serde_json::json!({ "segments": rows }))?;
    } else if rows.is_empty() {
        return succeed("no segments");
    } else {
        print(&table(rows).to_string())?;
    }
    if is_by_name && !refusals.is_empty() {
        return Err(Failure::new(refusals.join("; ")));
    }
    refusals.iter().for_each(|refusal| warn(refusal));
    Ok(ExitCode::SUCCESS)
}

/// All are found before any is removed, so that a mistyped name changes nothing.
fn find_named(names: &[String]) -> Result<Vec<NamedSegment>, Failure> {
    let mut found: Vec<NamedSegment> = Vec::new();
    for name in names.iter().map(|name| name.strip_prefix("/dev/shm/").unwrap_or(name)) {
        if !found.iter().any(|segment| segment.name == name) {
            let absent = || format!("this user has no segment {name:?}; ctl segments lists them");
            found.push(NamedSegment::find(name)?.ok_or_else(absent)?);
        }
    }
    Ok(found)
}

fn find_all() -> Result<Vec<NamedSegment>, Failure> {
    let find = |name: &String| {
        NamedSegment::find(name).inspect_err(|error| warn(&error.to_string())).ok().flatten()
    };
    Ok(segment_names()?.iter().filter_map(find).collect())
}

fn refusal(name: &str, kept: Kept) -> String {
    let why = match kept {
        Kept::InUse => "it is in use; stop its daemon and end its clients first",
        Kept::Dirty => "it may hold unwritten pages; name it with --force to give them up",
        Kept::Wanted => "its data directory may want it; start and stop there, or use --force",
    };
    format!("kept {name}: {why}")
}

fn state_name(state: SegmentState) -> &'static str {
    match state {
        SegmentState::Served => "served",
        SegmentState::Left => "left",
        SegmentState::Orphaned => "orphaned",
        SegmentState::Unreachable => "unreachable",
        SegmentState::OtherLayout => "other-layout",
        SegmentState::Unfinished => "unfinished",
        SegmentState::Damaged => "damaged",
    }
}

fn table(rows: Vec<Row>) -> Table {
    let mut table = Table::new(["name", "size", "state", "dirty", "in_use", "data_dir"]);
    for row in rows {
        table.row([
            row.name,
            rounded_size(row.bytes),
            if row.removed { "removed" } else { row.state }.to_owned(),
            row.dirty.map_or("-".to_owned(), |dirty| dirty.to_string()),
            if row.in_use { "yes" } else { "no" }.to_owned(),
            row.data_dir.unwrap_or("-".to_owned()),
        ]);
    }
    table
}
