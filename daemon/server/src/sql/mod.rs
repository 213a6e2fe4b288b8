//! Admin SQL: our own parser for the statements that change something, SQLite for queries.
//!
//! 1. A script is parsed whole before any of it runs, and it stops at its first error.
//! 2. A change takes effect at once and cannot be undone, so a transaction refuses it.
//! 3. A slot is held only while a statement changes something, so idle sessions cost none.

mod dialect;
mod error;
mod escapes;
mod execute;
mod handlers;
mod lexer;
mod parser;
mod prepared;
mod psql;
mod query;
mod reply;
pub(crate) mod session;
mod settings;
mod statement;
mod tables;
mod transaction;
mod types;

pub use error::SqlError;
pub use execute::Executor;
pub use lexer::{MAX_SCRIPT_BYTES, first_foreign_word};
pub use parser::parse;
pub use reply::{Reply, Rows, Value};
