//! The functions of PostgreSQL's that a query can call besides SQLite's own.

use nix::unistd::{User, geteuid};
use regex_lite::Regex;
use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};

use crate::sql::types::parse_boolean;

pub const DATABASE: &str = "pagepool";

/// The one user that the daemon serves.
pub fn owner() -> String {
    let user = User::from_uid(geteuid()).ok().flatten();
    user.map_or_else(|| geteuid().to_string(), |user| user.name)
}

pub fn add_to(database: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    let text = |text: &str| Value::Text(text.to_owned());
    // Most are for psql and the drivers, which ask about things that never vary here.
    let constants = [
        ("version", 0, text(concat!("pagepool ", env!("CARGO_PKG_VERSION")))),
        ("current_database", 0, text(DATABASE)),
        ("current_schema", 0, text("public")),
        ("pg_backend_pid", 0, Value::from(std::process::id())),
        ("pg_advisory_unlock_all", 0, Value::Null),
        ("pg_encoding_to_char", 1, text("UTF8")),
        ("pg_table_is_visible", 1, Value::from(true)),
        ("has_database_privilege", 2, Value::from(true)),
        ("pg_has_role", 2, Value::from(true)),
        ("obj_description", 2, Value::Null),
        ("shobj_description", 2, Value::Null),
        ("col_description", 2, Value::Null),
        ("pg_get_expr", 3, Value::Null),
        ("pg_get_viewdef", 2, Value::Null),
        ("array_length", 2, Value::Null),
    ];
    for (name, arguments, value) in constants {
        database.create_scalar_function(name, arguments, flags, move |_| Ok(value.clone()))?;
    }
    // The catalogs hold a type's name in place of its number, and lists that are joined already.
    for name in ["format_type", "array_to_string"] {
        database.create_scalar_function(name, 2, flags, |call| call.get::<Value>(0))?;
    }
    database.create_scalar_function("pg_get_userbyid", 1, flags, |_| Ok(owner()))?;
    database.create_scalar_function("bool", 1, flags, to_boolean)?;
    database.create_scalar_function("regexp", 2, flags, matches)?;
    database.create_scalar_function("pg_size_pretty", 1, flags, |call| {
        Ok(call.get::<Option<f64>>(0)?.map(pretty_size))
    })
}

fn to_boolean(call: &Context) -> rusqlite::Result<Option<bool>> {
    match call.get_raw(0) {
        ValueRef::Text(text) => parse_boolean(&String::from_utf8_lossy(text))
            .map(Some)
            .map_err(|error| rusqlite::Error::UserFunctionError(error.message.into())),
        _ => Ok(call.get::<Option<f64>>(0)?.map(|number| number != 0.0)),
    }
}

fn matches(call: &Context) -> rusqlite::Result<Option<bool>> {
    if call.get_raw(0) == ValueRef::Null {
        return Ok(None);
    }
    type Failure = Box<dyn std::error::Error + Send + Sync>;
    let pattern = call.get_or_create_aux(0, |pattern| -> Result<Regex, Failure> {
        Regex::new(pattern.as_str()?)
            .map_err(|error| format!("invalid regular expression: {error}").into())
    })?;
    Ok(call.get::<Option<String>>(1)?.map(|text| pattern.is_match(&text)))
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
