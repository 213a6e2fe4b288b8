//! Creating, altering and dropping tables, which are relations.

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use nix::unistd::fsync;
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
    match backend.open(name) {
        Err(Error::NotFound { .. }) => {}
        opened => return Err(opened.map_or_else(SqlError::from, |_| duplicate(name))),
    }
    backend.as_ref().relations.clear_the_way(&Location::name(name)?)?;
    // Exclusively, so that of two racing statements one fails, and removes no file but its own.
    let dir = cluster(backend).dir();
    let flags = OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_WRONLY | OFlag::O_CLOEXEC;
    let created = openat(dir, name, flags, Mode::S_IRUSR | Mode::S_IWUSR);
    created.and_then(|_| fsync(dir)).map_err(|errno| match errno {
        Errno::EEXIST => duplicate(name),
        _ => SqlError::new(state::IO_ERROR, format!("could not create {}: {errno}", quoted(name))),
    })?;
    let mut notices = set_logging(backend, name, options)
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
    let relation = backend.open(name)?;
    let logging = match (options.is_logged, options.has_checksums) {
        (Some(false), Some(true)) => {
            let message = "an unlogged table cannot have checksums";
            return Err(SqlError::new(state::INVALID_PARAMETER_VALUE, message));
        }
        (Some(false), _) => Logging::Unlogged,
        (_, Some(true)) => Logging::Checksummed,
        (Some(true), Some(false)) => Logging::Logged,
        (Some(true), None) => relation.logging()?.max(Logging::Logged),
        (None, _) => relation.logging()?.min(Logging::Logged),
    };
    Ok(relation.set_logging(logging)?)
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
