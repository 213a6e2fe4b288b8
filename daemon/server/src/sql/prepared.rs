//! A session's prepared statements, and its portals, which are statements with their parameters.

use std::collections::HashMap;
use std::rc::Rc;

use pagepool_text::quoted;

use super::error::{Result, SqlError, state};
use super::reply::{Description, Reply, Value};
use super::statement::Located;

const MAX_STATEMENTS: usize = 1000;
const MAX_STATEMENT_BYTES: usize = 16 << 20;
const MAX_PORTALS: usize = 64;
/// No further portal runs a query while the others hold more than this of results.
const MAX_HELD_BYTES: usize = 128 << 20;

pub struct Prepared {
    /// `None` for an empty text.
    pub statement: Option<Located>,
    pub text_bytes: usize,
    /// The number of each parameter's type, as the client gave it or else as it was inferred.
    pub parameter_oids: Vec<u32>,
    pub description: Description,
}

pub struct Portal {
    pub prepared: Rc<Prepared>,
    pub parameters: Vec<Value>,
    /// For each column.
    pub is_binary: Vec<bool>,
    /// The client knows the types from the statement, so the values cannot decide them.
    pub has_fixed_types: bool,
    /// Once it has run.
    pub reply: Option<Reply>,
    pub held_bytes: usize,
    pub rows_sent: usize,
}

/// The empty name is that of the unnamed statement or portal, which the next one replaces.
#[derive(Default)]
pub struct Registry {
    /// Each with whether it was described to the client.
    statements: HashMap<String, (Rc<Prepared>, bool)>,
    portals: HashMap<String, Portal>,
}

impl Registry {
    pub fn add_statement(&mut self, name: &str, prepared: Prepared) -> Result<()> {
        if !name.is_empty() {
            if self.statements.contains_key(name) {
                let message = format!("prepared statement {} already exists", quoted(name));
                let error = SqlError::new(state::DUPLICATE_PREPARED_STATEMENT, message);
                return Err(error.hint("DEALLOCATE it first"));
            }
            let named = self.statements.iter().filter(|(name, _)| !name.is_empty());
            let sizes = Vec::from_iter(named.map(|(_, (it, _))| it.text_bytes));
            let bytes = prepared.text_bytes + sizes.iter().sum::<usize>();
            if sizes.len() >= MAX_STATEMENTS || bytes > MAX_STATEMENT_BYTES {
                let message = format!(
                    "a session can have {MAX_STATEMENTS} prepared statements, of \
                     {MAX_STATEMENT_BYTES} bytes in all"
                );
                return Err(SqlError::limit(message, "DEALLOCATE some"));
            }
        }
        self.statements.insert(name.to_owned(), (Rc::new(prepared), false));
        Ok(())
    }

    /// The statement, and whether it was described to the client.
    pub fn statement(&mut self, name: &str) -> Result<&mut (Rc<Prepared>, bool)> {
        self.statements.get_mut(name).ok_or_else(|| {
            let message = format!("prepared statement {} does not exist", quoted(name));
            SqlError::new(state::INVALID_STATEMENT_NAME, message).hint("prepare it again")
        })
    }

    pub fn close_statement(&mut self, name: &str) {
        self.statements.remove(name);
    }

    pub fn close_statements(&mut self) {
        self.statements.retain(|name, _| name.is_empty());
    }

    /// Whether a new portal can have this name.
    pub fn check_room(&self, name: &str) -> Result<()> {
        if name.is_empty() {
            return Ok(());
        }
        if self.portals.contains_key(name) {
            let message = format!("portal {} already exists", quoted(name));
            return Err(SqlError::new(state::DUPLICATE_CURSOR, message).hint("close it first"));
        }
        if self.portals.keys().filter(|it| !it.is_empty()).count() >= MAX_PORTALS {
            let message = format!("a session can have {MAX_PORTALS} portals");
            return Err(SqlError::limit(message, "close some, or end the transaction"));
        }
        Ok(())
    }

    /// Whether another portal may run, and so hold a result.
    pub fn check_memory(&self) -> Result<()> {
        if self.portals.values().map(|portal| portal.held_bytes).sum::<usize>() <= MAX_HELD_BYTES {
            return Ok(());
        }
        let message = format!("the open portals hold more than {MAX_HELD_BYTES} bytes of results");
        Err(SqlError::new(state::OUT_OF_MEMORY, message).hint("close some, or end the transaction"))
    }

    pub fn put_portal(&mut self, name: &str, portal: Portal) {
        self.portals.insert(name.to_owned(), portal);
    }

    pub fn take_portal(&mut self, name: &str) -> Result<Portal> {
        self.portals.remove(name).ok_or_else(|| {
            let message = format!("portal {} does not exist", quoted(name));
            SqlError::new(state::INVALID_CURSOR_NAME, message)
                .hint("a portal ends with its transaction")
        })
    }

    pub fn close_portal(&mut self, name: &str) {
        self.portals.remove(name);
    }

    pub fn close_portals(&mut self) {
        self.portals.clear();
    }
}
