//! `SET` and `SHOW`.

use std::collections::BTreeMap;
use std::time::Duration;

use pagepool_admin::control::{self, REPLY_TIMEOUT, Request, Response};
use pagepool_engine::cluster::Cluster;
use pagepool_text::{Time, parse_time, quoted};

use super::error::{Result, SqlError, state};
use super::reply::{Rows, Value};
use super::types::Type;

/// The longest that a query may run. `SET statement_timeout` can shorten it.
const MAX_QUERY_TIME: Duration = Duration::from_secs(30);
const TIMEOUT_SETTING: &str = "statement_timeout";

/// What clients are told about the server, and can also SHOW. They choose features by the version.
pub const SERVER_PARAMETERS: [(&str, &str); 6] = [
    ("server_version", concat!("15.0 (pagepool ", env!("CARGO_PKG_VERSION"), ")")),
    ("server_encoding", "UTF8"),
    ("client_encoding", "UTF8"),
    ("standard_conforming_strings", "on"),
    ("integer_datetimes", "on"),
    ("DateStyle", "ISO, MDY"),
];

/// What a session has set. A transaction keeps copies, to roll back to.
#[derive(Clone, Copy)]
pub struct SessionSettings {
    query_time: Duration,
    /// From `SET LOCAL`.
    local_query_time: Option<Duration>,
}

impl Default for SessionSettings {
    fn default() -> Self {
        Self { query_time: MAX_QUERY_TIME, local_query_time: None }
    }
}

impl SessionSettings {
    pub fn query_time(&self) -> Duration {
        self.local_query_time.unwrap_or(self.query_time)
    }

    pub fn forget_local(&mut self) {
        self.local_query_time = None;
    }

    pub fn show(&self, cluster: &Cluster, name: &str) -> Result<Rows> {
        let mut settings = daemon_settings(cluster)?;
        settings.extend(SERVER_PARAMETERS.map(|(name, value)| (name.to_lowercase(), value.into())));
        settings.insert(TIMEOUT_SETTING.to_owned(), Time(self.query_time()).to_string());
        settings.insert("transaction_isolation".to_owned(), "read committed".to_owned());
        let values = if name == "all" {
            let row = |(name, value)| vec![Value::Text(name), Value::Text(value)];
            settings.into_iter().map(row).collect()
        } else {
            let value = settings.remove(name).ok_or_else(|| {
                let message = format!("unrecognized configuration parameter {}", quoted(name));
                SqlError::new(state::UNDEFINED_OBJECT, message).hint("SHOW ALL lists them")
            })?;
            vec![vec![Value::Text(value)]]
        };
        let columns = shown_columns(name);
        Ok(Rows { types: vec![Type::Text; columns.len()], columns, values })
    }

    /// Returns notices.
    pub fn set(
        &mut self,
        cluster: &Cluster,
        name: &str,
        value: Option<&str>,
        is_local: bool,
    ) -> Result<Vec<String>> {
        if name == TIMEOUT_SETTING || name == "all" {
            let value = value.unwrap_or("0");
            let time = parse_time(value, "ms").ok_or_else(|| {
                let message = format!("invalid value for {TIMEOUT_SETTING}: {}", quoted(value));
                SqlError::new(state::INVALID_PARAMETER_VALUE, message).hint("give a time, as '5s'")
            })?;
            let time = if time.is_zero() { MAX_QUERY_TIME } else { time.min(MAX_QUERY_TIME) };
            self.local_query_time = is_local.then_some(time);
            if !is_local {
                self.query_time = time;
            }
        } else if daemon_settings(cluster)?.contains_key(name) {
            return Ok(vec![format!("this leaves {name} as it is; change it with `ctl set`")]);
        }
        Ok(Vec::new())
    }
}

/// The columns of `SHOW name`.
pub fn shown_columns(name: &str) -> Vec<String> {
    if name == "all" { vec!["name".into(), "setting".into()] } else { vec![name.into()] }
}

pub fn daemon_settings(cluster: &Cluster) -> Result<BTreeMap<String, String>> {
    match control::call(cluster.dir(), &Request::Status, REPLY_TIMEOUT)? {
        Response::Status(status) => Ok(status.settings),
        other => Err(other.unexpected().into()),
    }
}
