//! Errors with PostgreSQL's SQLSTATE codes.

use std::fmt::Display;

use pagepool::Error;

pub type Result<T> = std::result::Result<T, SqlError>;

/// The codes, under PostgreSQL's names.
pub mod state {
    pub const PROTOCOL_VIOLATION: &str = "08P01";
    pub const FEATURE_NOT_SUPPORTED: &str = "0A000";
    pub const DATA_EXCEPTION: &str = "22000";
    pub const CHARACTER_NOT_IN_REPERTOIRE: &str = "22021";
    pub const INVALID_PARAMETER_VALUE: &str = "22023";
    pub const INVALID_REGULAR_EXPRESSION: &str = "2201B";
    pub const INVALID_ESCAPE_SEQUENCE: &str = "22025";
    pub const INVALID_TEXT_REPRESENTATION: &str = "22P02";
    pub const INVALID_BINARY_REPRESENTATION: &str = "22P03";
    pub const ACTIVE_TRANSACTION: &str = "25001";
    pub const NO_ACTIVE_TRANSACTION: &str = "25P01";
    pub const IN_FAILED_TRANSACTION: &str = "25P02";
    pub const INVALID_STATEMENT_NAME: &str = "26000";
    pub const INVALID_AUTHORIZATION: &str = "28000";
    pub const INVALID_CURSOR_NAME: &str = "34000";
    pub const INVALID_SAVEPOINT: &str = "3B001";
    pub const INSUFFICIENT_PRIVILEGE: &str = "42501";
    pub const SYNTAX_ERROR: &str = "42601";
    pub const INVALID_NAME: &str = "42602";
    pub const UNDEFINED_COLUMN: &str = "42703";
    pub const UNDEFINED_OBJECT: &str = "42704";
    pub const DUPLICATE_OBJECT: &str = "42710";
    pub const DATATYPE_MISMATCH: &str = "42804";
    pub const UNDEFINED_FUNCTION: &str = "42883";
    pub const UNDEFINED_TABLE: &str = "42P01";
    pub const UNDEFINED_PARAMETER: &str = "42P02";
    pub const DUPLICATE_CURSOR: &str = "42P03";
    pub const DUPLICATE_PREPARED_STATEMENT: &str = "42P05";
    pub const DUPLICATE_TABLE: &str = "42P07";
    pub const INSUFFICIENT_RESOURCES: &str = "53000";
    pub const OUT_OF_MEMORY: &str = "53200";
    pub const TOO_MANY_CONNECTIONS: &str = "53300";
    pub const PROGRAM_LIMIT_EXCEEDED: &str = "54000";
    pub const LOCK_NOT_AVAILABLE: &str = "55P03";
    pub const QUERY_CANCELED: &str = "57014";
    pub const ADMIN_SHUTDOWN: &str = "57P01";
    pub const SYSTEM_ERROR: &str = "58000";
    pub const IO_ERROR: &str = "58030";
}

/// Why a statement failed.
#[derive(Debug)]
pub struct SqlError {
    /// Its five-character code.
    pub sqlstate: &'static str,
    /// The cause.
    pub message: String,
    /// The way out.
    pub hint: Option<String>,
    /// The byte of the script where the mistake, or else its statement, starts.
    pub offset: Option<usize>,
}

impl SqlError {
    pub(crate) fn new(sqlstate: &'static str, message: impl Display) -> Self {
        Self { sqlstate, message: message.to_string(), hint: None, offset: None }
    }

    pub(crate) fn limit(message: impl Display, hint: &str) -> Self {
        Self::new(state::PROGRAM_LIMIT_EXCEEDED, message).hint(hint)
    }

    pub(crate) fn hint(self, hint: impl Display) -> Self {
        Self { hint: Some(hint.to_string()), ..self }
    }

    pub(crate) fn at(self, offset: usize) -> Self {
        Self { offset: Some(offset), ..self }
    }
}

impl From<Error> for SqlError {
    fn from(error: Error) -> Self {
        let sqlstate = match error {
            Error::Refused(refusal) => {
                return Self { hint: refusal.hint, ..Self::new(refusal.sqlstate, refusal.message) };
            }
            Error::NotFound { .. } | Error::Dropped => state::UNDEFINED_TABLE,
            Error::InvalidRelation { .. } => state::INVALID_NAME,
            Error::UnknownPolicy { .. } => state::UNDEFINED_FUNCTION,
            Error::LockTimeout { .. } => state::LOCK_NOT_AVAILABLE,
            Error::LimitReached { .. } | Error::PoolFull { .. } => state::INSUFFICIENT_RESOURCES,
            Error::Stopping | Error::Stopped | Error::NotRunning { .. } => state::ADMIN_SHUTDOWN,
            Error::Io { .. } | Error::SyncFailed { .. } | Error::LoggedFile { .. } => {
                state::IO_ERROR
            }
            _ => state::SYSTEM_ERROR,
        };
        Self::new(sqlstate, error)
    }
}

/// Under `IF [NOT] EXISTS`, the error with this `sqlstate` is only a notice.
pub fn skipping(outcome: Result<Vec<String>>, skip: bool, sqlstate: &str) -> Result<Vec<String>> {
    match outcome {
        Err(error) if skip && error.sqlstate == sqlstate => {
            Ok(vec![format!("{}, skipping", error.message)])
        }
        outcome => outcome,
    }
}
