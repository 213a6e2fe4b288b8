//! The statements, as parsed.

/// A statement, and the byte of its script where it starts.
#[derive(Debug)]
pub struct Located {
    pub statement: Statement,
    pub offset: usize,
    /// A later ROLLBACK in the script is meant to undo it, with or without a BEGIN.
    pub precedes_rollback: bool,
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
    RenameTable {
        name: String,
        if_exists: bool,
        to: String,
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
        is_local: bool,
    },
    Query(Query),
    Control(Control),
    /// With no name, all prepared statements.
    Deallocate(Option<String>),
    /// With no name, all portals.
    Close(Option<String>),
    DiscardAll,
    /// It gives up something that no session here has.
    Nothing {
        tag: &'static str,
    },
}

impl Statement {
    /// Its name, if a ROLLBACK could not undo it.
    pub fn irreversible_command(&self) -> Option<&'static str> {
        match self {
            Self::CreatePool { .. } => Some("CREATE BUFFER POOL"),
            Self::AlterPool { .. } => Some("ALTER BUFFER POOL"),
            Self::DropPool { .. } => Some("DROP BUFFER POOL"),
            Self::CreateTable { .. } => Some("CREATE TABLE"),
            Self::AlterTable { .. } | Self::RenameTable { .. } => Some("ALTER TABLE"),
            Self::DropTables { .. } => Some("DROP TABLE"),
            Self::DiscardAll => Some("DISCARD ALL"),
            Self::CreateExtension { .. }
            | Self::Checkpoint
            | Self::Show { .. }
            | Self::Set { .. }
            | Self::Query(_)
            | Self::Control(_)
            | Self::Deallocate(_)
            | Self::Close(_)
            | Self::Nothing { .. } => None,
        }
    }
}

/// A statement that begins, ends or marks a transaction.
#[derive(Debug, PartialEq)]
pub enum Control {
    Begin { tag: &'static str },
    End { commits: bool, chains: bool },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

#[derive(Debug, PartialEq)]
pub enum PoolChange {
    Size(u64),
    Handler(String),
    Name(String),
}

/// `None` leaves an option as it is. For the pool of a fork, `Some(None)` resets it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableOptions {
    pub main: Option<Option<String>>,
    pub overflow: Option<Option<String>>,
    pub is_logged: Option<bool>,
    pub has_checksums: Option<bool>,
}

#[derive(Debug, PartialEq)]
pub struct Query {
    /// In SQLite's dialect.
    pub text: String,
    /// The names in double quotes, which as column names are not expressions.
    pub quoted_names: Vec<String>,
    /// The highest number of a parameter.
    pub parameters: usize,
    /// The tables that it reads as `pg_catalog.name`.
    pub catalogs: Vec<String>,
}
