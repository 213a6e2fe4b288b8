//! The names that are visible at a place in a query.

use crate::sql::types::Type;

/// SQLite's limit. It checks only the subqueries that it uses, and `*` can double their width.
const MAX_COLUMNS: usize = 2000;

#[derive(Clone)]
pub struct Column {
    pub table: String,
    pub name: String,
    pub of_type: Option<Type>,
}

/// In both lists, a later entry hides an earlier one.
#[derive(Default)]
pub struct Scope {
    tables: Vec<(String, Vec<Column>)>,
    /// The columns of each SELECT that encloses the place.
    levels: Vec<Vec<Column>>,
}

impl Scope {
    pub fn define_table(&mut self, name: &str, columns: Vec<Column>) {
        self.tables.push((name.to_owned(), columns));
    }

    pub fn forget_tables(&mut self, count: usize) {
        self.tables.truncate(self.tables.len().saturating_sub(count));
    }

    pub fn table(&self, name: &str) -> Vec<Column> {
        let found = self.tables.iter().rfind(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, columns)| columns.clone()).unwrap_or_default()
    }

    pub fn enter(&mut self) {
        self.levels.push(Vec::new());
    }

    pub fn leave(&mut self) {
        self.levels.pop();
    }

    pub fn add(&mut self, columns: impl IntoIterator<Item = Column>) {
        if let Some(level) = self.levels.last_mut() {
            level.extend(columns);
            level.truncate(MAX_COLUMNS);
        }
    }

    /// Appends what `*` or `table.*` stands for.
    pub fn expand(&self, table: Option<&str>, output: &mut Vec<Column>) {
        let all = self.levels.last().into_iter().flatten();
        output.extend(all.filter(|column| column.is_of(table)).cloned());
        output.truncate(MAX_COLUMNS);
    }

    pub fn type_of(&self, table: Option<&str>, name: &str) -> Option<Type> {
        let mut all = self.levels.iter().rev().flatten();
        all.find(|column| column.name.eq_ignore_ascii_case(name) && column.is_of(table))?.of_type
    }
}

impl Column {
    pub fn new(name: &str, of_type: Option<Type>) -> Self {
        Self { table: String::new(), name: name.to_owned(), of_type }
    }

    fn is_of(&self, table: Option<&str>) -> bool {
        table.is_none_or(|table| self.table.eq_ignore_ascii_case(table))
    }
}
