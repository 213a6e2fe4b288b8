//! Works out, from the start of a text trace, where its keys are.

use super::key::{self, Constant, Key, Table};
use super::names::{Role, is_same_name, role_of};
use super::rows::{NO_SEPARATOR, Rows};
use super::{Format, HEAD_BYTES, Options};

const SAMPLE_ROWS: usize = 1000;
/// Of two that fit equally well the later wins, since cells often hold spaces and commas.
const SEPARATORS: &[u8] = b" ,|;\t";

pub type Row = Vec<Vec<u8>>;

pub enum Keys {
    /// A start and a count.
    Runs,
    Number(usize),
    Text(Vec<Part>),
}

/// One column of a key.
pub struct Part {
    pub column: usize,
    /// A name beside the id may be empty, as a default fork's often is.
    pub may_be_empty: bool,
    /// An id in a column of numbers, for which `7` and `7.0` are one page.
    pub is_number: bool,
}

pub struct Layout {
    pub separator: u8,
    pub has_quotes: bool,
    /// Rows before the first request: titles and the header.
    pub preamble: usize,
    pub width: usize,
    pub keys: Keys,
    pub constants: Vec<Constant>,
    pub note: Option<String>,
}

impl Layout {
    pub fn of(head: &[u8], options: &Options) -> Result<Self, String> {
        let sample = Sample::best(head, options);
        let (preamble, header) = sample.preamble(options)?;
        let data = Vec::from_iter(sample.rows[preamble..].iter().filter(|row| !is_note(row)));
        let names = header.map_or(&[][..], Vec::as_slice);
        let has_scope = names.len() == 4 && names.iter().any(|name| role_of(name) == Role::Scope);
        let is_named_arc = options.has_extension("lis") && sample.width == 4 && !has_scope;
        let is_arc = match options.format {
            Some(format) => format == Format::Arc,
            None => {
                let fits = sample.separator == b' ' && header.is_none() && fits_arc(&data);
                options.columns.is_empty() && (is_named_arc || fits)
            }
        };
        let width = sample.width.max(names.len());
        let Key { columns, constants, note } = match is_arc {
            true if options.format.is_some() => Key::default(),
            true => key::of_arc(is_named_arc),
            false => Table { names, rows: &data, width }.key(&options.columns)?,
        };
        let part = |&column: &usize| {
            let is_id = names.get(column).is_some_and(|name| role_of(name) == Role::Id);
            let has_numbers = is_numeric(&data, column);
            Part {
                column,
                may_be_empty: columns.len() > 1 && !is_id && !has_numbers,
                is_number: is_id && has_numbers && !options.text_keys,
            }
        };
        let keys = match columns[..] {
            _ if is_arc => Keys::Runs,
            [column] if !options.text_keys && is_numeric(&data, column) => Keys::Number(column),
            _ => Keys::Text(columns.iter().map(part).collect()),
        };
        let Sample { separator, has_quotes, .. } = sample;
        Ok(Self { separator, has_quotes, preamble, width, keys, constants, note })
    }
}

/// The first rows, under one guess at the separator.
struct Sample {
    separator: u8,
    has_quotes: bool,
    rows: Vec<Row>,
    /// The commonest number of cells, and the percentage of rows that have it.
    width: usize,
    agreement: usize,
}

impl Sample {
    fn best(head: &[u8], options: &Options) -> Self {
        let last_line_end = head.iter().rposition(|&byte| byte == b'\n');
        let is_cut = head.len() as u64 == HEAD_BYTES;
        let head = &head[..last_line_end.filter(|_| is_cut).unwrap_or(head.len())];
        if options.format == Some(Format::Text) {
            return Self::new(head, NO_SEPARATOR, false);
        }
        let tables = SEPARATORS.iter().map(|&separator| Self::new(head, separator, true));
        tables
            .filter(|table| table.width > 1 && table.agreement > 50)
            .max_by_key(|table| table.agreement)
            .unwrap_or_else(|| Self::new(head, NO_SEPARATOR, true))
    }

    fn new(head: &[u8], separator: u8, has_quotes: bool) -> Self {
        let mut reader = Rows::new(head, separator, has_quotes);
        let mut rows: Vec<Row> = Vec::new();
        // The real reading meets any error again, and reports it.
        while rows.len() < SAMPLE_ROWS && reader.advance() == Ok(true) {
            rows.push(reader.cells().map(<[u8]>::to_vec).collect());
        }
        let mut widths = Vec::from_iter(rows.iter().filter(|row| !is_note(row)).map(Vec::len));
        widths.sort_unstable();
        let commonest = widths.chunk_by(|a, b| a == b).max_by_key(|run| run.len());
        let (width, agreement) =
            commonest.map_or((1, 0), |run| (run[0], run.len() * 100 / widths.len()));
        Self { separator, has_quotes, rows, width, agreement }
    }

    /// How many rows come before the first request, and the header among them.
    fn preamble(&self, options: &Options) -> Result<(usize, Option<&Row>), String> {
        let is_full = |row: &Row| {
            let filled = row.iter().filter(|cell| !cell.is_empty()).count();
            !is_note(row) && filled >= self.width.min(2)
        };
        let has_id_name = |row: &Row| {
            let is_wanted = |cell: &[u8]| {
                let names = options.columns.iter().filter(|name| name.parse::<usize>().is_err());
                names.map(String::as_bytes).any(|name| is_same_name(name, cell))
            };
            row.len() >= self.width
                && row.iter().any(|cell| role_of(cell) == Role::Id || is_wanted(cell))
        };
        let first = self.rows.iter().position(is_full);
        match (options.header, first) {
            (Some(true), Some(first)) => return Ok((first + 1, Some(&self.rows[first]))),
            (Some(_), _) => return Ok((0, None)),
            (None, _) => {}
        }

        // Where a column holds numbers, the requests begin with its first number.
        let rows = Vec::from_iter(self.rows.iter().filter(|row| !is_note(row)));
        let late = &rows[rows.len() / 2..];
        let numeric = Vec::from_iter((0..self.width).filter(|&column| is_numeric(late, column)));
        let has_number = |row: &Row| {
            let mut cells = numeric.iter().filter_map(|&column| row.get(column));
            !is_note(row) && row.len() * 2 > self.width && cells.any(|cell| looks_numeric(cell))
        };
        let start = self.rows.iter().position(has_number);
        if let Some(start) = start.filter(|_| self.width > 1 || !options.text_keys) {
            let above = &self.rows[..start];
            let Some(header) = above.iter().rposition(has_id_name) else {
                return Ok((start, above.iter().rfind(|row| is_full(row))));
            };
            // A rule or a row of units may follow the header. A request with a bad number is neither.
            let is_request = |row: &Row| {
                let recurs = |(column, cell): (usize, &Vec<u8>)| {
                    !cell.is_empty() && late.iter().any(|other| other.get(column) == Some(cell))
                };
                !is_note(row) && row.iter().enumerate().any(recurs)
            };
            let first = (header + 1..start).find(|&row| is_request(&self.rows[row]));
            return Ok((first.unwrap_or(start), Some(&self.rows[header])));
        }

        let Some(first) = first else { return Ok((0, None)) };
        let row = &self.rows[first];
        let recurs = |column: usize| {
            !row[column].is_empty()
                && self.rows[first + 1..].iter().any(|other| other.get(column) == row.get(column))
        };
        if (0..row.len()).any(recurs) {
            Ok((0, None))
        } else if has_id_name(row) {
            Ok((first + 1, Some(row)))
        } else if self.width == 1 || options.columns.is_empty() {
            Ok((0, None))
        } else {
            Err("its first row may be a header or a request; give --header yes or --header no"
                .into())
        }
    }
}

/// Four numbers a line: the second is a count, the third is zero, and the fourth numbers the lines
/// or is always zero. Anything else could as well be a file, a block, a flag and a time.
fn fits_arc(data: &[&Row]) -> bool {
    let serial = |row: &&Row| match Vec::from_iter(row.iter().map(|cell| number(cell)))[..] {
        [Some(_), Some(1..), Some(0), Some(serial)] => Some(serial),
        _ => None,
    };
    data.iter().map(serial).collect::<Option<Vec<_>>>().is_some_and(|serials| {
        serials.iter().all(|&serial| serial == 0)
            || serials.windows(2).all(|pair| pair[0].checked_add(1) == Some(pair[1]))
    })
}

fn is_note(row: &Row) -> bool {
    is_comment(&row[0]) || row[0].starts_with(b"sep=")
}

/// A key may begin with `#`, but not with `#` and a space.
pub fn is_comment(first_cell: &[u8]) -> bool {
    matches!(first_cell, [b'#'] | [b'#', b' ' | b'\t', ..])
}

/// Whether most cells of the column look like numbers.
fn is_numeric(rows: &[&Row], column: usize) -> bool {
    let cells = rows.iter().filter_map(|row| row.get(column));
    cells.filter(|cell| looks_numeric(cell)).count() * 2 > rows.len()
}

/// Includes `4.29E+07`, so that an id that a spreadsheet has rounded is refused, not taken as text.
fn looks_numeric(cell: &[u8]) -> bool {
    let is_float = || String::from_utf8_lossy(cell).replace(',', ".").parse::<f64>().is_ok();
    number(cell).is_some() || cell.iter().any(u8::is_ascii_digit) && is_float()
}

/// A 64-bit key, in decimal or as `0x1f`. Data frames write `7.0` for 7.
pub fn number(cell: &[u8]) -> Option<u64> {
    let text = str::from_utf8(cell).ok()?;
    text.parse().ok().or_else(|| match text.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u64::from_str_radix(digits, 16).ok(),
        _ => text.strip_suffix(".0")?.parse().ok(),
    })
}
