//! Reads the requests of a text trace: one key a line, columns, or ARC's runs.

use std::io::Read;

use super::key::Constant;
use super::layout::{Keys, Layout, Part, is_comment, number};
use super::rows::Rows;
use super::{Options, Requests, peek, quoted};
use foldhash::fast::FixedState;
use std::hash::BuildHasher;

/// Blocks that one line of an ARC trace may stand for.
const MAX_RUN: u64 = 1 << 20;

/// Returns a note on the columns that are not part of the key, and on a last row that may be a sum.
pub fn read(
    text: impl Read,
    options: &Options,
    requests: &mut Requests,
) -> Result<Option<String>, String> {
    let (head, text) = peek(text)?;
    let layout = Layout::of(&head, options)?;
    let mut rows = Rows::new(text, layout.separator, layout.has_quotes);
    let mut preamble = layout.preamble;
    let (mut key, mut line_of_total) = (Vec::new(), None);
    while rows.advance()? {
        if preamble > 0 {
            preamble -= 1;
            continue;
        }
        let first = rows.cells().next().unwrap_or_default();
        // Among numbers any `#` begins a comment, but for a spreadsheet's `#N/A` or `#REF!`.
        let is_remark = first.starts_with(b"#")
            && !matches!(layout.keys, Keys::Text(_))
            && !matches!(first, b"#N/A" | [.., b'A'..=b'Z' | b'0', b'!' | b'?']);
        if is_remark || is_comment(first) {
            continue;
        }
        line_of_total = (layout.width > 1 && is_total(first)).then(|| rows.line());
        let fault = |what: String| format!("line {}: {what}", rows.line());
        if rows.cells().skip(layout.width).any(|cell| !cell.is_empty()) {
            let width = layout.width;
            return Err(fault(format!(
                "it has more than {width} columns; quote or remove the rest"
            )));
        }
        if let Some(changed) = first_changed(&layout.constants, rows.cells()) {
            return Err(fault(changed.complaint.clone()));
        }
        let content = |column: usize| rows.cells().nth(column).unwrap_or_default();
        let empty = |column: usize| {
            fault(format!("column {} is empty; fill it or remove the line", column + 1))
        };
        let cell =
            |column| Some(content(column)).filter(|it| !it.is_empty()).ok_or_else(|| empty(column));
        let number_in = |column| {
            let cell = cell(column)?;
            number(cell).ok_or_else(|| {
                fault(format!(
                    "{} is not a whole number of up to 64 bits; correct it, or give --text-keys",
                    quoted(cell)
                ))
            })
        };
        match &layout.keys {
            Keys::Number(column) => requests.number(number_in(*column)?)?,
            Keys::Text(parts) => {
                key.clear();
                let mut last = (0, None);
                for &Part { column, may_be_empty, is_number } in parts {
                    last = (key.len(), number(content(column)).filter(|_| !options.text_keys));
                    if is_number {
                        key.extend(number_in(column)?.to_le_bytes());
                    } else {
                        key.extend(if may_be_empty { content(column) } else { cell(column)? });
                    }
                    key.push(0);
                }
                if key.len() == parts.len() {
                    return Err(empty(parts[0].column));
                }
                // A number in the last column counts within the others, as a block does in its relation.
                let (scope, block) = (FixedState::default().hash_one(&key[..last.0]), last.1);
                let number = block.map(|block| (scope << 32).wrapping_add(block));
                requests.text(&key, number)?;
            }
            Keys::Runs => {
                let count = number(cell(1)?).filter(|&count| count <= MAX_RUN);
                let run = number(cell(0)?).zip(count);
                let run = run.and_then(|(start, count)| Some(start..start.checked_add(count)?));
                let mut run = run.ok_or_else(|| {
                    fault(format!(
                        "an ARC line has a block and a count of at most {MAX_RUN}; correct it, or \
                         give --trace-format"
                    ))
                })?;
                run.try_for_each(|block| requests.number(block))?;
            }
        }
    }
    let of_total = line_of_total
        .map(|line| format!("line {line} counts as a request; remove it if it only has totals"));
    Ok([layout.note, of_total].into_iter().flatten().reduce(|one, other| one + "; " + &other))
}

/// A key may have such a name too, so the row cannot just be skipped.
fn is_total(cell: &[u8]) -> bool {
    let word = cell.strip_suffix(b":").unwrap_or(cell);
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|it| it.as_bytes().eq_ignore_ascii_case(word))
}

/// `constants` are in the order of their columns, so one pass over the row is enough.
fn first_changed<'a, 'c>(
    constants: &'a [Constant],
    cells: impl Iterator<Item = &'c [u8]>,
) -> Option<&'a Constant> {
    let mut cells = cells.enumerate();
    constants.iter().find(|constant| {
        let cell = cells.find(|(column, _)| *column == constant.column);
        cell.unwrap_or_default().1 != constant.value
    })
}
