//! Carries out statements.

use std::collections::BTreeMap;
use std::time::Duration;

use pagepool::Backend;
use pagepool_admin::control::{REPLY_TIMEOUT, Request, Response};
use pagepool_admin::named_pools::Change;
use pagepool_admin::{Statistics, control, named_pools};
use pagepool_engine::cluster::{BackendKind, Cluster};
use pagepool_text::{Time, parse_time, quoted};

use super::error::{Result, SqlError, state};
use super::handlers::{check_extension, policy_of};
use super::reply::{Reply, Rows, Value};
use super::statement::{Located, PoolChange, Statement};
use super::{query, tables};
use crate::settings::stored::store_settings;
use crate::worker::WORK_TIMEOUT;

/// The longest that a query may run. `SET statement_timeout` can shorten it.
const MAX_QUERY_TIME: Duration = Duration::from_secs(30);

const DEFAULT_POOL: &str = "default";
const TIMEOUT_SETTING: &str = "statement_timeout";

/// What clients are told about the server, and can also SHOW. They choose features by the version.
pub const SERVER_PARAMETERS: [(&str, &str); 5] = [
    ("server_version", concat!("15.0 (pagepool ", env!("CARGO_PKG_VERSION"), ")")),
    ("server_encoding", "UTF8"),
    ("client_encoding", "UTF8"),
    ("standard_conforming_strings", "on"),
    ("integer_datetimes", "on"),
];

/// Runs the statements of one session.
pub struct Executor {
    cluster: Cluster,
    query_time: Duration,
}

impl Executor {
    /// A session with the daemon of `cluster`.
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, query_time: MAX_QUERY_TIME }
    }

    /// Runs one statement.
    pub fn run(&mut self, located: &Located) -> Result<Reply> {
        self.dispatch(&located.statement).map_err(|error| error.at(located.offset))
    }

    fn dispatch(&mut self, statement: &Statement) -> Result<Reply> {
        let with_rows = |tag, rows| Ok(Reply { tag, notices: Vec::new(), rows: Some(rows) });
        let (tag, notices) = match statement {
            Statement::Query(query) => {
                let rows = query::run(&self.cluster, query, self.query_time)?;
                return with_rows(format!("SELECT {}", rows.values.len()), rows);
            }
            Statement::Show { name } => return with_rows("SHOW".to_owned(), self.show(name)?),
            Statement::Set { name, value } => {
                (if value.is_some() { "SET" } else { "RESET" }, self.set(name, value.as_deref())?)
            }
            Statement::CreatePool { name, if_not_exists, handler, bytes } => {
                let policy = policy_of(&self.cluster, handler)?;
                let change = Change::CreatePool { name: name.clone(), policy, bytes: *bytes };
                let skip = *if_not_exists && self.has_pool(name);
                let created = self.alter(&change);
                ("CREATE BUFFER POOL", skipping(created, skip, state::DUPLICATE_OBJECT)?)
            }
            Statement::AlterPool { name, if_exists, change } => {
                let altered = self.alter_pool(name.clone(), change);
                ("ALTER BUFFER POOL", skipping(altered, *if_exists, state::UNDEFINED_OBJECT)?)
            }
            Statement::DropPool { name, if_exists, restrict } => {
                let dropped =
                    self.alter(&Change::DropPool { name: name.clone(), restrict: *restrict });
                ("DROP BUFFER POOL", skipping(dropped, *if_exists, state::UNDEFINED_OBJECT)?)
            }
            Statement::CreateTable { name, if_not_exists, has_columns, options } => {
                let created = tables::create(&self.attach()?, name, *has_columns, options);
                ("CREATE TABLE", skipping(created, *if_not_exists, state::DUPLICATE_TABLE)?)
            }
            Statement::AlterTable { name, if_exists, options } => {
                let altered = tables::alter(&self.attach()?, name, options);
                ("ALTER TABLE", skipping(altered, *if_exists, state::UNDEFINED_TABLE)?)
            }
            Statement::DropTables { names, if_exists } => {
                ("DROP TABLE", tables::drop_all(&self.attach()?, names, *if_exists)?)
            }
            Statement::CreateExtension { name } => {
                check_extension(&self.cluster, name)?;
                ("CREATE EXTENSION", Vec::new())
            }
            // By the daemon, since a sync that the end of a session cut short would count as failed.
            Statement::Checkpoint => ("CHECKPOINT", self.request(&Request::Checkpoint)?),
        };
        Ok(Reply { tag: tag.to_owned(), notices, rows: None })
    }

    fn attach(&self) -> Result<Backend> {
        Ok(pagepool_admin::attach(&self.cluster, BackendKind::Maintenance)?)
    }

    fn has_pool(&self, name: &str) -> bool {
        self.cluster.stats().pools.iter().any(|pool| pool.name == name)
    }

    fn alter(&self, change: &Change) -> Result<Vec<String>> {
        Ok(named_pools::alter(&self.attach()?, change)?)
    }

    fn alter_pool(&self, name: String, change: &PoolChange) -> Result<Vec<String>> {
        self.alter(&match change {
            PoolChange::Size(bytes) => Change::Resize { name, bytes: *bytes },
            PoolChange::Name(to) => Change::Rename { name, to: to.clone() },
            PoolChange::Handler(handler) => {
                let policy = policy_of(&self.cluster, handler)?;
                if name == DEFAULT_POOL {
                    return self.set_default_policy(policy);
                }
                Change::SetPolicy { name, policy }
            }
        })
    }

    /// The default pool's policy is a setting, so this does what `ctl set` does.
    fn set_default_policy(&self, policy: String) -> Result<Vec<String>> {
        let setting = "buffer_pool_algorithm".to_owned();
        store_settings(self.cluster.dir().path(), &[(setting.clone(), policy)])
            .map_err(|error| SqlError::new(state::SYSTEM_ERROR, error))?;
        self.request(&Request::Reload { forget: vec![setting] })
    }

    fn request(&self, request: &Request) -> Result<Vec<String>> {
        match control::call(self.cluster.dir(), request, WORK_TIMEOUT)? {
            Response::Done(notes) => Ok(notes),
            other => Err(other.unexpected().into()),
        }
    }

    fn show(&self, name: &str) -> Result<Rows> {
        let mut settings = daemon_settings(&self.cluster)?;
        settings.extend(SERVER_PARAMETERS.map(|(name, value)| (name.into(), value.into())));
        settings.insert(TIMEOUT_SETTING.to_owned(), Time(self.query_time).to_string());
        if name == "all" {
            let row = |(name, value)| vec![Value::Text(name), Value::Text(value)];
            let columns = vec!["name".to_owned(), "setting".to_owned()];
            return Ok(Rows { columns, values: settings.into_iter().map(row).collect() });
        }
        let value = settings.remove(name).ok_or_else(|| {
            let message = format!("unrecognized configuration parameter {}", quoted(name));
            SqlError::new(state::UNDEFINED_OBJECT, message).hint("SHOW ALL lists them")
        })?;
        Ok(Rows { columns: vec![name.to_owned()], values: vec![vec![Value::Text(value)]] })
    }

    fn set(&mut self, name: &str, value: Option<&str>) -> Result<Vec<String>> {
        if name == TIMEOUT_SETTING || name == "all" {
            let value = value.unwrap_or("0");
            let time = parse_time(value, "ms").ok_or_else(|| {
                let message = format!("invalid value for {TIMEOUT_SETTING}: {}", quoted(value));
                SqlError::new(state::INVALID_PARAMETER_VALUE, message).hint("give a time, as '5s'")
            })?;
            self.query_time =
                if time.is_zero() { MAX_QUERY_TIME } else { time.min(MAX_QUERY_TIME) };
        } else if daemon_settings(&self.cluster)?.contains_key(name) {
            return Ok(vec![format!("this leaves {name} as it is; change it with `ctl set`")]);
        }
        Ok(Vec::new())
    }
}

pub fn daemon_settings(cluster: &Cluster) -> Result<BTreeMap<String, String>> {
    match control::call(cluster.dir(), &Request::Status, REPLY_TIMEOUT)? {
        Response::Status(status) => Ok(status.settings),
        other => Err(other.unexpected().into()),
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
