//! Admin SQL: our own parser for the statements that change something, SQLite for queries.
//!
//! 1. A script is parsed whole before any of it runs, and it stops at its first error.
//! 2. Each statement takes effect by itself. There are no transactions.
//! 3. A slot is held only while a statement changes something, so idle sessions cost none.

mod dialect;
mod error;
mod execute;
mod handlers;
mod lexer;
mod parser;
mod query;
mod reply;
pub(crate) mod session;
mod statement;
mod tables;
mod views;
mod wire;

pub use error::SqlError;
pub use execute::Executor;
pub use lexer::{MAX_SCRIPT_BYTES, first_foreign_word};
pub use parser::parse;
pub use reply::{Reply, Rows, Value};
