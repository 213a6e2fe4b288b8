//! Runs a query in a fresh SQLite database in memory, which it can only read.

use std::time::{Duration, Instant};

use nix::unistd::alarm;
use pagepool_engine::cluster::Cluster;
use rusqlite::config::DbConfig;
use rusqlite::functions::FunctionFlags;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode};

use super::dialect::column_name;
use super::error::{Result, SqlError, state};
use super::reply::{Rows, Value};
use super::statement::Query;
use super::views::VIEWS;

/// SQLite may use this much, and so may the result: a fixed part, and room for `pg_buffercache`.
const BASE_MEMORY: usize = 128 << 20;
const MEMORY_PER_FRAME: usize = 512;

const MAX_VALUE_BYTES: i32 = 1 << 20;
const STEPS_BETWEEN_CLOCK_READS: i32 = 1000;

/// SQLite cannot be interrupted inside a function, so this long past the limit the process ends.
const OVERRUN_SECONDS: u32 = 10;

pub fn run(cluster: &Cluster, query: &Query, time: Duration) -> Result<Rows> {
    let memory = BASE_MEMORY + MEMORY_PER_FRAME * cluster.geometry().frames as usize;
    let database = Connection::open_in_memory()?;
    database
        .execute_batch(&format!("PRAGMA temp_store = MEMORY; PRAGMA hard_heap_limit = {memory}"))?;
    let lowered = query.text.to_ascii_lowercase();
    for view in VIEWS.iter().filter(|view| lowered.contains(view.name)) {
        view.create(cluster, &database)?;
    }
    add_functions(&database)?;
    confine(&database, time)?;
    alarm::set(time.as_secs() as u32 + OVERRUN_SECONDS);
    let rows = fetch(&database, query, memory);
    alarm::cancel();
    rows
}

fn add_functions(database: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    let version = concat!("pagepool ", env!("CARGO_PKG_VERSION"));
    database.create_scalar_function("version", 0, flags, move |_| Ok(version))?;
    database.create_scalar_function("pg_size_pretty", 1, flags, |call| {
        Ok(call.get::<Option<f64>>(0)?.map(pretty_size))
    })
}

/// In the largest unit of which there are at least ten.
fn pretty_size(bytes: f64) -> String {
    let mut size = (bytes, "bytes");
    for unit in ["kB", "MB", "GB", "TB"] {
        if size.0.abs() >= 10.0 * 1024.0 {
            size = (size.0 / 1024.0, unit);
        }
    }
    format!("{} {}", size.0.round(), size.1)
}

fn confine(database: &Connection, time: Duration) -> rusqlite::Result<()> {
    // Or a misspelt name in double quotes would be taken for a string.
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
    database.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    database.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_BYTES)?;
    let deadline = Instant::now() + time;
    database.progress_handler(STEPS_BETWEEN_CLOCK_READS, Some(move || Instant::now() >= deadline));
    database.authorizer(Some(|context: AuthContext<'_>| match context.action {
        AuthAction::Function { function_name: "load_extension" | "fts3_tokenizer" } => {
            Authorization::Deny
        }
        AuthAction::Select
        | AuthAction::Read { .. }
        | AuthAction::Function { .. }
        | AuthAction::Recursive => Authorization::Allow,
        _ => Authorization::Deny,
    }));
    Ok(())
}

fn fetch(database: &Connection, query: &Query, memory: usize) -> Result<Rows> {
    let mut statement = database.prepare(&query.text)?;
    let describe = |column: &rusqlite::Column| {
        (column_name(column.name(), query), column.decl_type() == Some("boolean"))
    };
    let (columns, booleans): (Vec<_>, Vec<_>) = statement.columns().iter().map(describe).unzip();
    let mut found = statement.query([])?;
    let (mut values, mut bytes) = (Vec::new(), 0);
    while let Some(row) = found.next()? {
        let mut cells = Vec::with_capacity(columns.len());
        bytes += size_of::<Vec<Value>>();
        for (index, &is_boolean) in booleans.iter().enumerate() {
            let value = value(row.get_ref(index)?, is_boolean);
            bytes +=
                size_of::<Value>() + if let Value::Text(text) = &value { text.len() } else { 0 };
            if bytes > memory {
                return Err(out_of_memory());
            }
            cells.push(value);
        }
        values.push(cells);
    }
    Ok(Rows { columns, values })
}

fn value(value: ValueRef, is_boolean: bool) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number @ (0 | 1)) if is_boolean => Value::Boolean(number == 1),
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Real(number) => Value::Real(number),
        ValueRef::Text(bytes) => Value::Text(String::from_utf8_lossy(bytes).into_owned()),
        ValueRef::Blob(bytes) => {
            let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            Value::Text(format!("\\x{digits}"))
        }
    }
}

fn out_of_memory() -> SqlError {
    SqlError::new(state::OUT_OF_MEMORY, "the query needs more memory than it may use")
        .hint("narrow it with WHERE or LIMIT")
}

impl From<rusqlite::Error> for SqlError {
    fn from(error: rusqlite::Error) -> Self {
        let (code, message) = match error {
            rusqlite::Error::SqlInputError { error, msg, .. } => (Some(error.code), msg),
            other => (other.sqlite_error_code(), other.to_string()),
        };
        let says = |text| message.contains(text);
        let dialect = "queries are in SQLite's dialect";
        let (sqlstate, hint) = match code {
            Some(ErrorCode::OutOfMemory) => return out_of_memory(),
            Some(ErrorCode::OperationInterrupted) => {
                let message = "canceling statement due to statement timeout";
                return Self::new(state::QUERY_CANCELED, message)
                    .hint("simplify the query; SHOW statement_timeout gives the limit");
            }
            Some(ErrorCode::TooBig) => (state::PROGRAM_LIMIT_EXCEEDED, "a value can have 1MB"),
            _ if says("no such table") => {
                let names = Vec::from_iter(VIEWS.iter().map(|view| view.name)).join(", ");
                let hint = format!("only these views can be queried: {names}");
                return Self::new(state::UNDEFINED_TABLE, message).hint(hint);
            }
            _ if says("not authorized") || says("vtable constructor") => {
                (state::INSUFFICIENT_PRIVILEGE, "a query can only read the views")
            }
            _ if says("no such column") => (state::UNDEFINED_COLUMN, "SELECT * shows the columns"),
            _ if says("no such function") => (state::UNDEFINED_FUNCTION, dialect),
            _ if says("syntax error") || says("incomplete input") || says("unrecognized token") => {
                (state::SYNTAX_ERROR, dialect)
            }
            _ => (state::DATA_EXCEPTION, dialect),
        };
        Self::new(sqlstate, message).hint(hint)
    }
}
