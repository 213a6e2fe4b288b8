//! Holds the expected output of each case in `tests/cases` to the model of `yaclock`, so that none
//! is a mere recording of the program. `tests/run-yaclock` holds the program to that output.

use std::fs;
use std::path::Path;

use pagepool_policies::{Builtin, Hint};

use crate::lockstep::Lockstep;
use crate::models::Page;

/// The word after `key`, if the case has one.
fn setting(case: &str, key: &str) -> Option<usize> {
    Some(case.split_once(key)?.1.split_whitespace().next()?.parse().unwrap())
}

fn operations(case: &str) -> impl Iterator<Item = (&str, Page)> {
    let code = case.lines().filter_map(|line| line.split(['#', '/']).next());
    code.flat_map(str::split_whitespace).map(|call| {
        let (name, block) = call.trim_end_matches(");").split_once('(').expect("`name(block);`");
        (name, block.parse().unwrap())
    })
}

/// The lines that the case prints after its title, and whether it ends in an error.
fn replay(name: &str, case: &str) -> (Vec<String>, bool) {
    let size = setting(case, "# frames:").unwrap_or(16);
    let blocks = setting(case, "--blocks").unwrap_or(43) as Page;
    let mut both = Lockstep::new(Builtin::Yaclock, size);
    both.label = format!("in {name}");
    if case.contains("--warm") {
        for block in (0..size as Page).chain(0..size as Page) {
            let frame = both.pin(block, Hint::Normal).unwrap();
            both.unpin(frame);
        }
    }
    let (mut lines, mut pinned) = (Vec::new(), Vec::new());
    for (operation, block) in operations(case) {
        let frame = match operation {
            _ if block >= blocks => None,
            "read_pin_block" | "write_pin_block" => {
                pinned.push(block);
                both.pin(block, Hint::Normal)
            }
            "read_unpin_block" | "write_unpin_block" => {
                both.pin(block, Hint::Normal).inspect(|&frame| both.unpin(frame))
            }
            "unpin_block" => (pinned.iter().position(|&own| own == block))
                .and_then(|place| both.find(pinned.remove(place)))
                .inspect(|&frame| both.unpin(frame)),
            "free_block" if pinned.contains(&block) => None,
            "free_block" => both.find(block).inspect(|&frame| both.free(frame)),
            _ => panic!("{name} has the unknown operation {operation}"),
        };
        let frame = match frame {
            Some(frame) => frame as i64,
            None if operation == "free_block" && block < blocks && !pinned.contains(&block) => -1,
            None => return (lines, true),
        };
        lines.push(format!("NOTICE:  test_bufmgr {operation} blkno {block} bufid {frame}"));
    }
    (lines, false)
}

#[test]
fn every_case_expects_what_the_model_of_yaclock_gives() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/cases");
    let mut paths = Vec::from_iter(fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()));
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "ops"));
    assert!(!paths.is_empty());
    for path in paths {
        let name = path.file_name().unwrap().to_string_lossy();
        let case = fs::read_to_string(&path).unwrap();
        let expected = fs::read_to_string(path.with_extension("expected")).unwrap();
        let (lines, fails) = replay(&name, &case);
        assert_eq!(lines, Vec::from_iter(expected.lines().skip(1)), "{name}");
        assert_eq!(fails, case.contains("# fails:"), "whether {name} ends in an error");
    }
}
