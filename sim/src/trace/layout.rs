//! Works out, from the start of a text trace, where its keys are.

use super::rows::{NO_SEPARATOR, Rows};
use super::{Format, HEAD_BYTES, Options, quoted};

const SAMPLE_ROWS: usize = 1000;
/// Of two that fit equally well the later wins, since cells often hold spaces and commas.
const SEPARATORS: &[u8] = b" ,|;\t";
/// Names of id columns, as [`simplified`] gives them.
const ID_NAMES: &str = "page pages pageid pageno pagenum pagenumber block blocks blockid blockno \
    blocknum blocknumber blkno lbn lba sector offset address addr key keyid id obj objid object \
    objectid item itemid url";
/// Names of columns that an id may be relative to.
const SCOPE_NAMES: &str = "relation rel relid relfilenode table file fileid filename inode fork \
    device deviceid dev disk diskid disknumber volume volumeid asu";

type Row = Vec<Vec<u8>>;

pub enum Keys {
    /// A start and a count.
    Runs,
    Number(usize),
    Text(Vec<usize>),
}

pub struct Layout {
    pub separator: u8,
    pub has_quotes: bool,
    /// Rows before the first request: titles and the header.
    pub preamble: usize,
    pub width: usize,
    pub keys: Keys,
}

impl Layout {
    pub fn of(head: &[u8], options: &Options) -> Result<Self, String> {
        let sample = Sample::best(head, options);
        let (preamble, header) = sample.preamble(options)?;
        let data = Vec::from_iter(sample.rows[preamble..].iter().filter(|row| !is_note(row)));
        let is_arc = match options.format {
            Some(format) => format == Format::Arc,
            None => {
                let is_named = options.has_extension("lis") && sample.width == 4;
                let fits = sample.separator == b' ' && header.is_none() && fits_arc(&data);
                options.columns.is_empty() && (is_named || fits)
            }
        };
        let keys = if is_arc {
            Keys::Runs
        } else {
            match id_columns(header, &data, sample.width, options)?[..] {
                [column] if !options.text_keys && is_numeric(&data, column) => Keys::Number(column),
                ref columns => Keys::Text(columns.to_vec()),
            }
        };
        let Sample { separator, has_quotes, width, .. } = sample;
        let width = width.max(header.map_or(0, Vec::len));
        Ok(Self { separator, has_quotes, preamble, width, keys })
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
                && row.iter().any(|cell| is_in(ID_NAMES, cell) || is_wanted(cell))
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
            let mut above = self.rows[..start].iter().rev();
            let header = above.clone().find(|row| has_id_name(row));
            return Ok((start, header.or_else(|| above.find(|row| is_full(row)))));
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

fn id_columns(
    header: Option<&Row>,
    data: &[&Row],
    width: usize,
    options: &Options,
) -> Result<Vec<usize>, String> {
    const SHOWN: usize = 20;
    let names = header.map_or(&[][..], Vec::as_slice);
    let named = |test: &dyn Fn(&[u8]) -> bool| {
        Vec::from_iter((0..names.len()).filter(|&column| test(&names[column])))
    };
    let choices = match header {
        Some(_) => Vec::from_iter(names.iter().take(SHOWN).map(|name| quoted(name))).join(", "),
        None => format!("1 to {width}, with no header"),
    };
    let find = |wanted: &String| {
        let matches = named(&|name| is_same_name(name, wanted.as_bytes()));
        match (&matches[..], wanted.trim().parse::<usize>()) {
            (_, Ok(number)) if (1..=width).contains(&number) => Ok(number - 1),
            (&[column], _) => Ok(column),
            ([], _) => Err(format!("it has no column {wanted:?}; its columns are {choices}")),
            _ => Err(format!("several columns are named {wanted:?}; give --column a number")),
        }
    };
    if !options.columns.is_empty() {
        return options.columns.iter().map(find).collect();
    }

    let cell_of = |row: &Row, column: usize| row.get(column).cloned().unwrap_or_default();
    let is_used = |&column: &usize| data.iter().any(|row| !cell_of(row, column).is_empty());
    let used = Vec::from_iter((0..width).filter(is_used));
    let ids = named(&|name| is_in(ID_NAMES, name));
    if let (&[only], Some(&id)) = (&used[..], ids.first())
        && !ids.contains(&only)
    {
        let name = quoted(&names[id]);
        return Err(format!(
            "its column {name} is empty; to use another, give --column {}",
            only + 1
        ));
    }
    if used.len() <= 1 {
        return Ok(vec![used.first().copied().unwrap_or(0)]);
    }
    let counts_rows = |column: usize| {
        let numbers = Vec::from_iter(data.iter().map(|row| number(&cell_of(row, column))));
        let follows = |pair: &[Option<u64>]| pair[0].and_then(|n| n.checked_add(1)) == pair[1];
        simplified(&names[column]) == b"id"
            && numbers[0].is_some()
            && numbers.windows(2).all(follows)
    };
    let scopes = named(&|name| is_in(SCOPE_NAMES, name));
    match (&ids[..], scopes.first()) {
        (&[column], None) if !counts_rows(column) => Ok(vec![column]),
        (&[column], Some(&scope)) => Err(format!(
            "the id column is ambiguous: {} may count within {}; give --column {id} for it alone, \
             or --column {},{id} for both",
            quoted(&names[column]),
            quoted(&names[scope]),
            scope + 1,
            id = column + 1,
        )),
        _ => Err(format!(
            "the id column is ambiguous: its columns are {choices}; choose with --column, or give \
             --trace-format text if each line is one key"
        )),
    }
}

/// Four numbers a line: the second is a count, the third is zero and the fourth never falls.
fn fits_arc(data: &[&Row]) -> bool {
    let serial = |row: &&Row| match Vec::from_iter(row.iter().map(|cell| number(cell)))[..] {
        [Some(_), Some(1..), Some(0), Some(serial)] => Some(serial),
        _ => None,
    };
    data.iter().map(serial).collect::<Option<Vec<_>>>().is_some_and(|serials| serials.is_sorted())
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

/// A name in lower case, without spaces or punctuation.
fn simplified(name: &[u8]) -> Vec<u8> {
    let kept = name.iter().filter(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii());
    kept.map(u8::to_ascii_lowercase).collect()
}

fn is_same_name(one: &[u8], other: &[u8]) -> bool {
    simplified(one) == simplified(other)
}

fn is_in(names: &str, name: &[u8]) -> bool {
    let name = simplified(name);
    names.split(' ').any(|known| known.as_bytes() == name)
}
