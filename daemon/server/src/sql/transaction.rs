//! Transactions. Only a session's settings can be rolled back, so one admits no other change.

use pagepool_text::quoted;

use super::error::{Result, SqlError, state};
use super::reply::Reply;
use super::settings::SessionSettings;
use super::statement::{Control, Located, Statement};

const MAX_SAVEPOINTS: usize = 10_000;

#[derive(Default)]
pub struct Transaction {
    /// The settings at `BEGIN`, while a transaction is open.
    start: Option<SessionSettings>,
    savepoints: Vec<(String, SessionSettings)>,
    has_failed: bool,
}

impl Transaction {
    pub fn is_open(&self) -> bool {
        self.start.is_some()
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Any error aborts an open transaction.
    pub fn fail(&mut self) {
        self.has_failed = self.is_open();
    }

    /// An aborted transaction admits only the statements that get out of it.
    pub fn check_aborted(&self, statement: &Statement) -> Result<()> {
        let is_exit =
            matches!(statement, Statement::Control(Control::End { .. } | Control::RollbackTo(_)));
        if !self.has_failed || is_exit {
            return Ok(());
        }
        let message =
            "current transaction is aborted, commands ignored until end of transaction block";
        Err(SqlError::new(state::IN_FAILED_TRANSACTION, message).hint("end it with ROLLBACK"))
    }

    /// Whether a statement may run now.
    pub fn admit(&self, located: &Located) -> Result<()> {
        self.check_aborted(&located.statement)?;
        let Some(command) = located.statement.irreversible_command() else { return Ok(()) };
        let (place, way_out) = match (self.is_open(), located.precedes_rollback) {
            (true, _) => ("inside a transaction block", "without BEGIN, or with autocommit on"),
            (_, true) => ("before a ROLLBACK", "without the ROLLBACK"),
            _ => return Ok(()),
        };
        let error =
            SqlError::new(state::ACTIVE_TRANSACTION, format!("{command} cannot run {place}"));
        Err(error.hint(format!("it cannot be rolled back; run it {way_out}")))
    }

    pub fn control(&mut self, control: &Control, settings: &mut SessionSettings) -> Result<Reply> {
        match control {
            Control::Begin { tag } => {
                let message = "there is already a transaction in progress";
                let warning =
                    self.is_open().then(|| SqlError::new(state::ACTIVE_TRANSACTION, message));
                self.start.get_or_insert(*settings);
                Ok(Reply { warning, ..Reply::new(tag) })
            }
            Control::End { commits, chains } => self.end(*commits, *chains, settings),
            Control::Savepoint(name) => {
                self.require_open("SAVEPOINT")?;
                if self.savepoints.len() >= MAX_SAVEPOINTS {
                    let message = format!("a transaction can have {MAX_SAVEPOINTS} savepoints");
                    return Err(SqlError::limit(message, "RELEASE those that are done with"));
                }
                self.savepoints.push((name.clone(), *settings));
                Ok(Reply::new("SAVEPOINT"))
            }
            Control::Release(name) => {
                self.savepoints.truncate(self.find("RELEASE SAVEPOINT", name)?);
                Ok(Reply::new("RELEASE"))
            }
            Control::RollbackTo(name) => {
                let index = self.find("ROLLBACK TO SAVEPOINT", name)?;
                self.savepoints.truncate(index + 1);
                (*settings, self.has_failed) = (self.savepoints[index].1, false);
                Ok(Reply::new("ROLLBACK"))
            }
        }
    }

    fn end(
        &mut self,
        commits: bool,
        chains: bool,
        settings: &mut SessionSettings,
    ) -> Result<Reply> {
        let commits = commits && !self.has_failed;
        let tag = if commits { "COMMIT" } else { "ROLLBACK" };
        if chains {
            self.require_open(&format!("{tag} AND CHAIN"))?;
        }
        let Some(start) = std::mem::take(self).start else {
            let message = "there is no transaction in progress";
            let warning = Some(SqlError::new(state::NO_ACTIVE_TRANSACTION, message));
            return Ok(Reply { warning, ..Reply::new(tag) });
        };
        if !commits {
            *settings = start;
        }
        settings.forget_local();
        self.start = chains.then_some(*settings);
        Ok(Reply::new(tag))
    }

    fn require_open(&self, command: &str) -> Result<()> {
        if self.is_open() {
            return Ok(());
        }
        let message = format!("{command} can only be used in transaction blocks");
        Err(SqlError::new(state::NO_ACTIVE_TRANSACTION, message).hint("start one with BEGIN"))
    }

    fn find(&self, command: &str, name: &str) -> Result<usize> {
        self.require_open(command)?;
        self.savepoints.iter().rposition(|(known, _)| known == name).ok_or_else(|| {
            let message = format!("savepoint {} does not exist", quoted(name));
            SqlError::new(state::INVALID_SAVEPOINT, message).hint("ROLLBACK ends the transaction")
        })
    }
}
