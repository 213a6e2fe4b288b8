//! The statements, as parsed.

/// A statement, and the byte of its script where it starts.
#[derive(Debug)]
pub struct Located {
    pub statement: Statement,
    pub offset: usize,
}

#[derive(Debug, PartialEq)]
pub enum Statement {
    /// With no `bytes` it takes the remainder.
    CreatePool {
        name: String,
        if_not_exists: bool,
        handler: String,
        bytes: Option<u64>,
    },
    AlterPool {
        name: String,
        if_exists: bool,
        change: PoolChange,
    },
    DropPool {
        name: String,
        if_exists: bool,
        restrict: bool,
    },
    CreateTable {
        name: String,
        if_not_exists: bool,
        has_columns: bool,
        options: TableOptions,
    },
    AlterTable {
        name: String,
        if_exists: bool,
        options: TableOptions,
    },
    DropTables {
        names: Vec<String>,
        if_exists: bool,
    },
    CreateExtension {
        name: String,
    },
    Checkpoint,
    Show {
        name: String,
    },
    /// With no `value` it is a RESET.
    Set {
        name: String,
        value: Option<String>,
    },
    Query(Query),
}

#[derive(Debug, PartialEq)]
pub enum PoolChange {
    Size(u64),
    Handler(String),
    Name(String),
}

/// The pool of each fork: `None` leaves it as it is, and `Some(None)` resets it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableOptions {
    pub main: Option<Option<String>>,
    pub overflow: Option<Option<String>>,
}

#[derive(Debug, PartialEq)]
pub struct Query {
    /// In SQLite's dialect.
    pub text: String,
    /// The names in double quotes, which as column names are not expressions.
    pub quoted_names: Vec<String>,
}
