//! Carries out statements.

use pagepool::Backend;
use pagepool_admin::control::{Request, Response};
use pagepool_admin::named_pools::Change;
use pagepool_admin::{Statistics, control, named_pools};
use pagepool_engine::cluster::{BackendKind, Cluster};

use super::error::{Result, SqlError, skipping, state};
use super::handlers::{check_extension, policy_of};
use super::prepared::Registry;
use super::reply::{Description, Reply, Rows, Value};
use super::settings::{SessionSettings, shown_columns};
use super::statement::{Control, Located, PoolChange, Statement};
use super::transaction::Transaction;
use super::types::Type;
use super::{query, tables};
use crate::settings::stored::store_settings;
use crate::worker::WORK_TIMEOUT;

const DEFAULT_POOL: &str = "default";

/// Runs the statements of one session.
pub struct Executor {
    cluster: Cluster,
    settings: SessionSettings,
    pub(super) transaction: Transaction,
    pub(super) registry: Registry,
}

impl Executor {
    /// A session with the daemon of `cluster`.
    pub fn new(cluster: Cluster) -> Self {
        let (settings, transaction, registry) = Default::default();
        Self { cluster, settings, transaction, registry }
    }

    /// Runs one statement.
    pub fn run(&mut self, located: &Located) -> Result<Reply> {
        self.run_with(located, &[])
    }

    pub(super) fn run_with(&mut self, located: &Located, parameters: &[Value]) -> Result<Reply> {
        let admitted = self.transaction.admit(located);
        admitted.and_then(|()| self.dispatch(&located.statement, parameters)).map_err(|error| {
            self.transaction.fail();
            error.at(located.offset)
        })
    }

    /// What a statement takes and gives, where the client has `declared` some parameters' types.
    pub(super) fn describe(
        &self,
        statement: &Statement,
        declared: Vec<Option<Type>>,
    ) -> Result<Description> {
        self.transaction.check_aborted(statement)?;
        let result = match statement {
            Statement::Query(query) => {
                return query::describe(&self.cluster, query, declared, self.settings.query_time());
            }
            Statement::Show { name } => {
                let columns = shown_columns(name);
                Some(Rows { types: vec![Type::Text; columns.len()], columns, values: Vec::new() })
            }
            _ => None,
        };
        Ok(Description::new(declared, result))
    }

    fn dispatch(&mut self, statement: &Statement, parameters: &[Value]) -> Result<Reply> {
        let with_rows = |tag: &str, rows| Ok(Reply { rows: Some(rows), ..Reply::new(tag) });
        let (tag, notices) = match statement {
            Statement::Query(query) => {
                let rows =
                    query::run(&self.cluster, query, parameters, self.settings.query_time())?;
                return with_rows(&format!("SELECT {}", rows.values.len()), rows);
            }
            Statement::Show { name } => {
                return with_rows("SHOW", self.settings.show(&self.cluster, name)?);
            }
            Statement::Set { name, value, is_local } => {
                let is_local = *is_local && self.transaction.is_open();
                let notices = self.settings.set(&self.cluster, name, value.as_deref(), is_local)?;
                (if value.is_some() { "SET" } else { "RESET" }, notices)
            }
            Statement::Control(control) => {
                if matches!(control, Control::End { .. }) {
                    self.registry.close_portals();
                }
                return self.transaction.control(control, &mut self.settings);
            }
            Statement::Deallocate(Some(name)) => {
                self.registry.statement(name)?;
                self.registry.close_statement(name);
                ("DEALLOCATE", Vec::new())
            }
            Statement::Deallocate(None) => {
                self.registry.close_statements();
                ("DEALLOCATE ALL", Vec::new())
            }
            Statement::Close(Some(name)) => {
                self.registry.take_portal(name)?;
                ("CLOSE CURSOR", Vec::new())
            }
            Statement::Close(None) => {
                self.registry.close_portals();
                ("CLOSE CURSOR ALL", Vec::new())
            }
            Statement::DiscardAll => {
                (self.settings, self.registry) = Default::default();
                ("DISCARD ALL", Vec::new())
            }
            Statement::Nothing { tag } => (*tag, Vec::new()),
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
            Statement::RenameTable { name, if_exists, to } => {
                let renamed = tables::rename(&self.attach()?, name, to);
                ("ALTER TABLE", skipping(renamed, *if_exists, state::UNDEFINED_TABLE)?)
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
        Ok(Reply { notices, ..Reply::new(tag) })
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
}
