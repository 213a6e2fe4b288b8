//! Runs a query in a fresh SQLite database in memory, which it can only read.

mod analysis;
mod catalogs;
mod functions;
mod inference;
mod scope;
mod signatures;
mod syntax;
mod views;

use std::time::{Duration, Instant};

use nix::unistd::alarm;
use pagepool_engine::cluster::Cluster;
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::types::{Null, ValueRef};
use rusqlite::{Connection, ErrorCode, Statement};

use super::dialect::column_name;
use super::error::{Result, SqlError, state};
use super::reply::{Description, Rows, Value};
use super::statement::Query;
use super::types::Type;
use analysis::analyze;
use catalogs::CATALOGS;
use views::{VIEWS, View};

/// SQLite may use this much, and so may the result: a fixed part, and room for `pg_buffercache`.
const BASE_MEMORY: usize = 128 << 20;
const MEMORY_PER_FRAME: usize = 512;

const MAX_VALUE_BYTES: i32 = 1 << 20;
const STEPS_BETWEEN_CLOCK_READS: i32 = 1000;

/// SQLite cannot be interrupted inside a function, so this long past the limit the process ends.
const OVERRUN_SECONDS: u32 = 10;

/// Checks a query and finds its types, without reading any view.
pub fn describe(
    cluster: &Cluster,
    query: &Query,
    mut declared: Vec<Option<Type>>,
    time: Duration,
) -> Result<Description> {
    declared.resize(declared.len().max(query.parameters), None);
    let (database, views) = open(cluster, query)?;
    confined(&database, time, || {
        let plan = plan(&database, query, &views, declared)?;
        Ok(Description::new(plan.parameters, Some(plan.result)))
    })
}

pub fn run(cluster: &Cluster, query: &Query, parameters: &[Value], time: Duration) -> Result<Rows> {
    if parameters.len() < query.parameters {
        return Err(missing_parameter(&format!("${}", query.parameters)));
    }
    let (database, views) = open(cluster, query)?;
    views.iter().try_for_each(|view| view.copy(cluster, &database))?;
    confined(&database, time, || {
        let types = parameters.iter().map(Value::of_type).collect();
        let Plan { mut statement, result, .. } = plan(&database, query, &views, types)?;
        bind(&mut statement, &parameters[..query.parameters])?;
        fetch(statement, result, memory_limit(cluster))
    })
}

fn memory_limit(cluster: &Cluster) -> usize {
    BASE_MEMORY + MEMORY_PER_FRAME * cluster.geometry().frames as usize
}

/// A database with an empty table for each view that the query names.
fn open(cluster: &Cluster, query: &Query) -> Result<(Connection, Vec<&'static View>)> {
    let (database, memory) = (Connection::open_in_memory()?, memory_limit(cluster));
    database
        .execute_batch(&format!("PRAGMA temp_store = MEMORY; PRAGMA hard_heap_limit = {memory}"))?;
    let lowered = query.text.to_ascii_lowercase();
    let views = Vec::from_iter(VIEWS.iter().chain(CATALOGS).filter(|it| lowered.contains(it.name)));
    views.iter().try_for_each(|view| view.create(&database))?;
    functions::add_to(&database)?;
    Ok((database, views))
}

struct Plan<'a> {
    statement: Statement<'a>,
    parameters: Vec<Option<Type>>,
    /// With no rows yet.
    result: Rows,
}

fn plan<'a>(
    database: &'a Connection,
    query: &Query,
    views: &[&View],
    parameters: Vec<Option<Type>>,
) -> Result<Plan<'a>> {
    let mut statement =
        database.prepare(&query.text).map_err(|error| refusal(query, error.into()))?;
    if statement.parameter_count() > query.parameters {
        return Err(missing_parameter(
            statement.parameter_name(statement.parameter_count()).unwrap_or("?"),
        ));
    }
    let analysis = analyze(&query.text, views, parameters)?;
    if analysis.text != query.text {
        statement = database.prepare(&analysis.text)?;
    }
    let is_aligned = analysis.columns.len() == statement.column_count();
    let describe = |(index, column): (usize, &rusqlite::Column)| {
        let inferred = analysis.columns.get(index).copied().flatten().filter(|_| is_aligned);
        let of_type = inferred.or(column.decl_type().and_then(Type::declared));
        (column_name(column.name(), query), of_type.unwrap_or(Type::Text))
    };
    let (columns, types) = statement.columns().iter().enumerate().map(describe).unzip();
    let result = Rows { columns, types, values: Vec::new() };
    Ok(Plan { statement, parameters: analysis.parameters, result })
}

/// SQLite's complaint about a query of psql's would mean nothing to someone who typed `\df`.
fn refusal(query: &Query, error: SqlError) -> SqlError {
    let is_foreign = |name: &&String| VIEWS.iter().all(|view| view.name != *name);
    let Some(catalog) = query.catalogs.iter().find(is_foreign) else { return error };
    let message = format!(
        "this query of PostgreSQL's catalog {} is not supported",
        pagepool_text::quoted(catalog)
    );
    SqlError::new(state::FEATURE_NOT_SUPPORTED, message).hint(
        r"in psql, \d, \dt, \dv, \dn, \du, \dconfig and \l work; \dv lists what can be queried",
    )
}

fn missing_parameter(name: &str) -> SqlError {
    SqlError::new(state::UNDEFINED_PARAMETER, format!("there is no parameter {name}"))
        .hint("write the value, or write $1 and pass the value through a driver")
}

fn confined<T>(
    database: &Connection,
    time: Duration,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    confine(database, time)?;
    alarm::set(time.as_secs() as u32 + OVERRUN_SECONDS);
    let outcome = work();
    alarm::cancel();
    outcome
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

fn bind(statement: &mut Statement, parameters: &[Value]) -> rusqlite::Result<()> {
    let count = statement.parameter_count();
    (1..=count).zip(parameters).try_for_each(|(number, value)| match value {
        Value::Null => statement.raw_bind_parameter(number, Null),
        Value::Boolean(value) => statement.raw_bind_parameter(number, value),
        Value::Integer(value) => statement.raw_bind_parameter(number, value),
        Value::Real(value) => statement.raw_bind_parameter(number, value),
        Value::Text(value) => statement.raw_bind_parameter(number, value),
    })
}

fn fetch(mut statement: Statement, mut result: Rows, memory: usize) -> Result<Rows> {
    let mut found = statement.raw_query();
    let mut bytes = 0;
    while let Some(row) = found.next()? {
        let mut cells = Vec::with_capacity(result.types.len());
        bytes += size_of::<Vec<Value>>();
        for (index, &of_type) in result.types.iter().enumerate() {
            let value = value(row.get_ref(index)?, of_type == Type::Boolean);
            bytes += value.memory();
            if bytes > memory {
                return Err(out_of_memory());
            }
            cells.push(value);
        }
        result.values.push(cells);
    }
    // SQLite does not hold a column to one type, so where there are values, they decide.
    for index in 0..result.types.len() {
        let seen = result.column(index).filter_map(Value::of_type).reduce(Type::widen);
        result.types[index] = seen.unwrap_or(result.types[index]);
    }
    Ok(result)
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
            _ if says("for type boolean") => {
                (state::INVALID_TEXT_REPRESENTATION, "write true or false")
            }
            _ if says("regular expression") => {
                (state::INVALID_REGULAR_EXPRESSION, "correct the pattern")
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
