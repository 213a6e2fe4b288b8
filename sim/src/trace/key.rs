//! Chooses the columns that identify a page.
//!
//! Leaving out one of them would merge different pages and understate the misses. So without
//! `--column`, a column is left out only if its name shows it to be harmless, or it never changes.

use super::layout::{Row, number};
use super::names::{Role, is_same_name, role_of, simplified};
use super::quoted;

/// Columns that a message lists.
const SHOWN: usize = 20;

#[derive(Default)]
pub struct Key {
    pub columns: Vec<usize>,
    /// Columns that are left out only for as long as they keep their value.
    pub constants: Vec<Constant>,
    /// Tells the user what was left out.
    pub note: Option<String>,
}

pub struct Constant {
    pub column: usize,
    pub value: Vec<u8>,
    /// The error if it has another value.
    pub complaint: String,
}

/// The start of a trace.
pub struct Table<'a> {
    /// Empty if there is no header.
    pub names: &'a [Vec<u8>],
    pub rows: &'a [&'a Row],
    pub width: usize,
}

impl Table<'_> {
    /// The key of the `wanted` columns, or with none wanted, the only one that is plausible.
    pub fn key(&self, wanted: &[String]) -> Result<Key, String> {
        let mut key = if wanted.is_empty() {
            self.detect()?
        } else {
            let columns = wanted.iter().map(|name| self.find(name)).collect::<Result<_, _>>()?;
            Key { columns, ..Key::default() }
        };
        // Whoever names the key needs no reminder of times and sizes.
        let is_news = |column| wanted.is_empty() || self.role(column) != Role::Detail;
        let left_out = self.such_that(|column| {
            !key.columns.contains(&column) && self.is_used(column) && is_news(column)
        });
        key.note = (!left_out.is_empty()).then(|| {
            format!(
                "pages are told apart by {} and not by {}; to change that, list the key's columns \
                 with --column",
                self.labels(&key.columns),
                self.labels(&left_out)
            )
        });
        Ok(key)
    }

    fn find(&self, wanted: &str) -> Result<usize, String> {
        let is_wanted = |name: &Vec<u8>| is_same_name(name, wanted.as_bytes());
        let matches = self.such_that(|column| self.names.get(column).is_some_and(is_wanted));
        match (&matches[..], wanted.trim().parse::<usize>()) {
            (_, Ok(number)) if (1..=self.width).contains(&number) => Ok(number - 1),
            (&[column], _) => Ok(column),
            ([], _) => {
                Err(format!("it has no column {wanted:?}; its columns are {}", self.choices()))
            }
            _ => Err(format!("several columns are named {wanted:?}; give --column a number")),
        }
    }

    fn detect(&self) -> Result<Key, String> {
        let id = self.id_column()?;
        let others = self.such_that(|column| {
            column != id && self.role(column) != Role::Detail && !self.numbers_rows(column)
        });
        let is_doubtful = |&column: &usize| {
            self.role(column) == Role::Scope && self.is_used(column) || self.varies(column)
        };
        let doubtful = Vec::from_iter(others.iter().copied().filter(is_doubtful));
        if !doubtful.is_empty() {
            return Err(self.ambiguity(id, &doubtful));
        }
        let constants = others.into_iter().map(|column| Constant {
            column,
            value: self.cells(column).next().unwrap_or_default().to_vec(),
            complaint: self.ambiguity(id, &[column]),
        });
        Ok(Key { columns: vec![id], constants: constants.collect(), note: None })
    }

    fn id_column(&self) -> Result<usize, String> {
        let used = self.such_that(|column| self.is_used(column));
        let ids = self.such_that(|column| self.role(column) == Role::Id);
        match (&used[..], &ids[..]) {
            ([], _) => Ok(0),
            ([only], &[id, ..]) if !ids.contains(only) => Err(format!(
                "its column {} is empty; to use another, give --column {}",
                self.labels(&[id]),
                only + 1
            )),
            (&[only], _) => Ok(only),
            (_, &[id]) if !self.numbers_rows(id) => Ok(id),
            _ => Err(format!(
                "the id column is ambiguous: its columns are {}; choose one or several, as in \
                 --column 1,2, or give --trace-format text if each line is one key",
                self.choices()
            )),
        }
    }

    fn ambiguity(&self, id: usize, scopes: &[usize]) -> String {
        let all = Vec::from_iter(scopes.iter().chain([&id]).map(|it| (it + 1).to_string()));
        format!(
            "the id column is ambiguous: {} may count within {}; give --column {} for it alone, \
             or --column {} for them together",
            self.labels(&[id]),
            self.labels(scopes),
            id + 1,
            all.join(","),
        )
    }

    /// Whether it is a row number, such as data frames and databases add to what they export.
    fn numbers_rows(&self, column: usize) -> bool {
        let name = self.names.get(column).map(|name| simplified(name));
        if !matches!(name.as_deref(), Some(b"" | b"id" | b"index" | b"unnamed0")) {
            return false;
        }
        let numbers = self.cells(column).map(number).collect::<Option<Vec<_>>>();
        numbers.is_some_and(|all| all.windows(2).all(|it| it[0].checked_add(1) == Some(it[1])))
    }

    fn role(&self, column: usize) -> Role {
        self.names.get(column).map_or(Role::Unknown, |name| role_of(name))
    }

    fn cells(&self, column: usize) -> impl Iterator<Item = &[u8]> {
        let rows = self.rows.iter().filter(|row| !row[0].starts_with(b"#") || row.len() > 1);
        rows.map(move |row| row.get(column).map_or(&[][..], Vec::as_slice))
    }

    fn is_used(&self, column: usize) -> bool {
        self.cells(column).any(|cell| !cell.is_empty())
    }

    fn varies(&self, column: usize) -> bool {
        self.cells(column).zip(self.cells(column).skip(1)).any(|(one, next)| one != next)
    }

    fn such_that(&self, test: impl Fn(usize) -> bool) -> Vec<usize> {
        (0..self.width).filter(|&column| test(column)).collect()
    }

    fn labels(&self, columns: &[usize]) -> String {
        let label = |&column: &usize| match self.names.get(column) {
            Some(name) if !name.is_empty() => quoted(name),
            _ => format!("column {}", column + 1),
        };
        let more = (columns.len() > SHOWN).then(|| "...".to_owned());
        Vec::from_iter(columns.iter().take(SHOWN).map(label).chain(more)).join(", ")
    }

    fn choices(&self) -> String {
        match self.names {
            [] => format!("1 to {}, with no header", self.width),
            _ => self.labels(&self.such_that(|_| true)),
        }
    }
}

/// An ARC trace that was not named as one. Its first column alone identifies a page.
pub fn of_arc(is_named: bool) -> Key {
    let advice = "give --trace-format arc if it is, or list the key's columns, as in --column 1,2";
    let complaint = format!("column 3 is not 0, so this may not be an ARC trace; {advice}");
    let note = format!(
        "it is read as an ARC trace, with a first block and a count in columns 1 and 2; {advice}"
    );
    Key {
        columns: vec![0],
        constants: vec![Constant { column: 2, value: b"0".to_vec(), complaint }],
        note: (!is_named).then_some(note),
    }
}
