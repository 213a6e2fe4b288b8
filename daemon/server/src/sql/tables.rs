//! Creating, altering, renaming and dropping tables, which are relations.

use pagepool::{Backend, Error, Logging};
use pagepool_admin::named_pools::Change;
use pagepool_admin::{Statistics, cluster, named_pools};
use pagepool_engine::storage::Location;
use pagepool_text::quoted;

use super::error::{Result, SqlError, skipping, state};
use super::statement::TableOptions;

pub fn create(
    backend: &Backend,
    name: &str,
    has_columns: bool,
    options: &TableOptions,
) -> Result<Vec<String>> {
    let (_, is_new) = backend.as_ref().relations.create(Location::name(name)?)?;
    if !is_new {
        return Err(duplicate(name));
    }
    let mut notices =
        (backend.open(name).and_then(|relation| relation.sync()).map_err(SqlError::from))
            .and_then(|()| set_logging(backend, name, options))
            .and_then(|()| assign_afresh(backend, name, options))
            .inspect_err(|_| _ = backend.drop_relation(name))?;
    if has_columns {
        notices.push("the columns are ignored: a table stores only pages".to_owned());
    }
    Ok(notices)
}

pub fn alter(backend: &Backend, name: &str, options: &TableOptions) -> Result<Vec<String>> {
    ensure_exists(backend, name)?;
    let has_pools = options.main.is_some() || options.overflow.is_some();
    let notices = if has_pools { assign(backend, name, options.clone())? } else { Vec::new() };
    set_logging(backend, name, options).map(|()| notices)
}

/// Checksums need the log, so asking for them turns it on, and turning it off ends them.
fn set_logging(backend: &Backend, name: &str, options: &TableOptions) -> Result<()> {
    if (options.is_logged, options.has_checksums) == (None, None) {
        return Ok(());
    }
    let (least, most) = match (options.is_logged, options.has_checksums) {
        (Some(false), Some(true)) => {
            let message = "an unlogged table cannot have checksums";
            return Err(SqlError::new(state::INVALID_PARAMETER_VALUE, message));
        }
        (Some(false), _) => (Logging::Unlogged, Logging::Unlogged),
        (_, Some(true)) => (Logging::Checksummed, Logging::Checksummed),
        (Some(true), Some(false)) => (Logging::Logged, Logging::Logged),
        (Some(true), None) => (Logging::Logged, Logging::Checksummed),
        (None, _) => (Logging::Unlogged, Logging::Logged),
    };
    Ok(backend
        .as_ref()
        .relations
        .set_logging(backend.open(name)?.as_ref(), &|now| now.clamp(least, most))?)
}

/// The table takes its pools along.
pub fn rename(backend: &Backend, name: &str, to: &str) -> Result<Vec<String>> {
    let replaces = name != to && !matches!(backend.open(to), Err(Error::NotFound { .. }));
    backend.rename(name, to).map_err(with_hint)?;
    let mut notices = Vec::from_iter(
        replaces.then(|| format!("the table that was called {} is dropped", quoted(to))),
    );
    let assignments = named_pools::catalog(cluster(backend))?.assignments;
    if assignments.contains_key(name) || assignments.contains_key(to) {
        let change = Change::MoveAssignment { relation: name.to_owned(), to: to.to_owned() };
        notices.extend(named_pools::alter(backend, &change)?);
    }
    Ok(notices)
}

pub fn drop_all(backend: &Backend, names: &[String], if_exists: bool) -> Result<Vec<String>> {
    // One wrong name among several drops nothing.
    if !if_exists && names.len() > 1 {
        names.iter().try_for_each(|name| ensure_exists(backend, name))?;
    }
    let mut notices = Vec::new();
    for name in names {
        let dropped = backend.drop_relation(name).map(|()| Vec::new()).map_err(with_hint);
        notices.extend(skipping(dropped, if_exists, state::UNDEFINED_TABLE)?);
        notices.extend(assign_afresh(backend, name, &TableOptions::default())?);
    }
    Ok(notices)
}

fn ensure_exists(backend: &Backend, name: &str) -> Result<()> {
    let has_loader =
        || cluster(backend).relations().iter().any(|it| it.has_loader && it.name == name);
    match backend.open(name) {
        Err(Error::NotFound { .. }) if has_loader() => Ok(()),
        opened => opened.map(drop).map_err(with_hint),
    }
}

/// Resets what `options` leave out, since an assignment outlives a relation that a client drops.
fn assign_afresh(backend: &Backend, name: &str, options: &TableOptions) -> Result<Vec<String>> {
    if (&options.main, &options.overflow) == (&None, &None)
        && !named_pools::catalog(cluster(backend))?.assignments.contains_key(name)
    {
        return Ok(Vec::new());
    }
    let TableOptions { main, overflow, .. } = options.clone();
    let (main, overflow) = (Some(main.flatten()), Some(overflow.flatten()));
    assign(backend, name, TableOptions { main, overflow, ..TableOptions::default() })
}

fn assign(backend: &Backend, name: &str, options: TableOptions) -> Result<Vec<String>> {
    let TableOptions { main, overflow, .. } = options;
    Ok(named_pools::alter(backend, &Change::Assign { relation: name.to_owned(), main, overflow })?)
}

fn duplicate(name: &str) -> SqlError {
    SqlError::new(state::DUPLICATE_TABLE, format!("relation {} already exists", quoted(name)))
        .hint("ALTER TABLE moves it to another pool")
}

fn with_hint(error: Error) -> SqlError {
    match error {
        Error::NotFound { .. } => SqlError::from(error)
            .hint("pg_relations lists the tables; a name with capitals needs double quotes"),
        _ => error.into(),
    }
}
