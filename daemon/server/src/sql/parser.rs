//! From a script to statements. Nothing here recurses, so no input can exhaust the stack.

use pagepool_text::{parse_size, quoted};

use super::dialect;
use super::error::{Result, SqlError, state};
use super::lexer::{self, Kind, Token};
use super::statement::{Control, Located, PoolChange, Statement, TableOptions};
use crate::settings::Switch;

const STATEMENTS: &str =
    "CREATE, ALTER, DROP, SELECT, WITH, VALUES, TABLE, SHOW, SET, BEGIN or CHECKPOINT";

/// How statements of PostgreSQL's begin that have no meaning here, with the reason and a way out.
const UNSUPPORTED: &[(&[&str], &str, &str)] = &[
    (
        &["insert", "update", "delete", "merge", "truncate"],
        "tables hold pages, not rows",
        "write to one with `pagepool put`",
    ),
    (&["copy"], "COPY is not supported", "to export a view, SELECT from it with `psql --csv`"),
    (
        &["prepare transaction", "commit prepared", "rollback prepared"],
        "two-phase commit is not supported",
        "use COMMIT or ROLLBACK",
    ),
    (
        &["prepare", "execute"],
        "PREPARE and EXECUTE are not supported",
        "let the driver prepare the query, or send it whole",
    ),
    (
        &["declare", "fetch", "move"],
        "named cursors are not supported",
        "use an ordinary cursor, or LIMIT and OFFSET",
    ),
    (&["listen", "notify"], "notifications are not supported", "query the views from time to time"),
];

/// They are accepted and change nothing. The last three are SQLite's.
const TRANSACTION_MODES: &[&str] = &[
    "isolation level serializable",
    "isolation level repeatable read",
    "isolation level read committed",
    "isolation level read uncommitted",
    "read only",
    "read write",
    "deferrable",
    "not deferrable",
    "deferred",
    "immediate",
    "exclusive",
];

/// The statements of `script`, without the empty ones.
pub fn parse(script: &str) -> Result<Vec<Located>> {
    let tokens = lexer::tokens(script)?;
    let statements = tokens.split(|token| token.is(";")).filter_map(|rest| {
        let (offset, end) = (rest.first()?.offset, rest.last()?.end());
        let statement = Parser { rest, end }.whole_statement();
        Some(statement.map(|statement| Located { statement, offset, precedes_rollback: false }))
    });
    let mut statements = statements.collect::<Result<Vec<_>>>()?;
    let mut precedes_rollback = false;
    for located in statements.iter_mut().rev() {
        located.precedes_rollback = precedes_rollback;
        precedes_rollback = match located.statement {
            Statement::Control(Control::Begin { .. }) => false,
            Statement::Control(Control::End { commits, .. }) => !commits,
            _ => precedes_rollback,
        };
    }
    Ok(statements)
}

struct Parser<'a> {
    /// What is left of one statement.
    rest: &'a [Token<'a>],
    end: usize,
}

impl<'a> Parser<'a> {
    fn whole_statement(mut self) -> Result<Statement> {
        let statement = self.statement()?;
        if self.rest.is_empty() { Ok(statement) } else { Err(self.expected("a semicolon")) }
    }

    fn statement(&mut self) -> Result<Statement> {
        let first = self.rest[0];
        if first.is_any(&["select", "with", "values", "table"]) {
            return dialect::translate(std::mem::take(&mut self.rest)).map(Statement::Query);
        }
        if let Some((_, message, hint)) = UNSUPPORTED.iter().find(|it| self.take_any(it.0)) {
            let error = SqlError::new(state::FEATURE_NOT_SUPPORTED, message);
            return Err(error.hint(hint).at(first.offset));
        }
        if let Some(parameter) = self.rest.iter().find(|token| token.kind == Kind::Parameter) {
            let error = SqlError::new(state::SYNTAX_ERROR, "only a query can have parameters");
            return Err(error.hint("write the value in the statement").at(parameter.offset));
        }
        if let Some(control) = self.control()? {
            Ok(Statement::Control(control))
        } else if let Some(statement) = self.clean_up()? {
            Ok(statement)
        } else if self.take("create buffer pool") {
            self.create_pool()
        } else if self.take("alter buffer pool") {
            self.alter_pool()
        } else if self.take("drop buffer pool") {
            let (if_exists, name) = (self.take("if exists"), self.name()?);
            let restrict = !self.take("cascade") && self.take("restrict");
            Ok(Statement::DropPool { name, if_exists, restrict })
        } else if self.take("create table") {
            self.create_table(None)
        } else if self.take("create logged table") {
            self.create_table(Some(true))
        } else if self.take("create unlogged table") {
            self.create_table(Some(false))
        } else if self.take("alter table") {
            self.alter_table()
        } else if self.take("drop table") {
            let (if_exists, names) = (self.take("if exists"), self.list(Self::table_name)?);
            let _ = self.take("cascade") || self.take("restrict");
            Ok(Statement::DropTables { names, if_exists })
        } else if self.take("create extension") {
            self.take("if not exists");
            Ok(Statement::CreateExtension { name: self.value("an extension")? })
        } else if self.take("checkpoint") {
            Ok(Statement::Checkpoint)
        } else if self.take("show transaction isolation level") {
            Ok(Statement::Show { name: "transaction_isolation".to_owned() })
        } else if self.take("show") {
            Ok(Statement::Show { name: self.value("a setting or ALL")?.to_lowercase() })
        } else if self.take("set") || self.take("reset") {
            self.set()
        } else if self.take("create") {
            Err(self.expected("BUFFER POOL, TABLE or EXTENSION"))
        } else if self.take("alter") || self.take("drop") {
            Err(self.expected("BUFFER POOL or TABLE"))
        } else {
            Err(self.expected(STATEMENTS))
        }
    }

    fn control(&mut self) -> Result<Option<Control>> {
        const NOISE: &[&str] = &["work", "transaction"];
        let first = self.rest[0];
        let control = if self.take_any(&["begin", "start transaction"]) {
            while self.take_any(NOISE) || self.take_any(TRANSACTION_MODES) || self.take(",") {}
            Control::Begin { tag: if first.is("begin") { "BEGIN" } else { "START TRANSACTION" } }
        } else if self.take_any(&["commit", "end", "rollback", "abort"]) {
            self.take_any(NOISE);
            if first.is("rollback") && self.take("to") {
                Control::RollbackTo(self.savepoint(true)?)
            } else {
                let chains = !self.take("and no chain") && self.take("and chain");
                Control::End { commits: first.is_any(&["commit", "end"]), chains }
            }
        } else if self.take("savepoint") {
            Control::Savepoint(self.savepoint(false)?)
        } else if self.take("release") {
            Control::Release(self.savepoint(true)?)
        } else {
            return Ok(None);
        };
        Ok(Some(control))
    }

    fn savepoint(&mut self, may_have_keyword: bool) -> Result<String> {
        if may_have_keyword && self.rest.len() > 1 {
            self.take("savepoint");
        }
        let (offset, name) = (self.offset(), self.name()?);
        lexer::check_name(&name).map_err(|error| error.at(offset))?;
        Ok(name)
    }

    /// What drivers and their pools send to make a session as good as new.
    fn clean_up(&mut self) -> Result<Option<Statement>> {
        let statement = if self.take_any(&["deallocate prepare", "deallocate"]) {
            Statement::Deallocate(self.name_unless("all")?)
        } else if self.take("close") {
            Statement::Close(self.name_unless("all")?)
        } else if self.take("discard all") {
            Statement::DiscardAll
        } else if self.take("discard plans") {
            Statement::Nothing { tag: "DISCARD PLANS" }
        } else if self.take("discard sequences") {
            Statement::Nothing { tag: "DISCARD SEQUENCES" }
        } else if self.take_any(&["discard temp", "discard temporary"]) {
            Statement::Nothing { tag: "DISCARD TEMP" }
        } else if self.take("unlisten") {
            self.name_unless("*")?;
            Statement::Nothing { tag: "UNLISTEN" }
        } else {
            return Ok(None);
        };
        Ok(Some(statement))
    }

    fn create_pool(&mut self) -> Result<Statement> {
        let (if_not_exists, name) = (self.take("if not exists"), self.name()?);
        let (mut handler, mut size) = (None, None);
        loop {
            if handler.is_none() && self.take("handler") {
                handler = Some(self.value("a handler")?);
            } else if size.is_none() && self.take("size") {
                size = Some(Some(self.size()?));
            } else if size.is_none() && self.take("remainder") {
                size = Some(None);
            } else {
                break;
            }
        }
        if self.rest.first().is_some_and(|next| next.is_any(&["size", "remainder"])) {
            return Err(self.expected("only one of SIZE and REMAINDER"));
        }
        let handler = handler.ok_or_else(|| self.expected("HANDLER"))?;
        let bytes = size.ok_or_else(|| self.expected("SIZE or REMAINDER"))?;
        Ok(Statement::CreatePool { name, if_not_exists, handler, bytes })
    }

    fn alter_pool(&mut self) -> Result<Statement> {
        let (if_exists, name) = (self.take("if exists"), self.name()?);
        let change = if self.take("set size") {
            PoolChange::Size(self.size()?)
        } else if self.take("set handler") {
            PoolChange::Handler(self.value("a handler")?)
        } else if self.take("rename to") {
            PoolChange::Name(self.name()?)
        } else {
            return Err(self.expected("SET SIZE, SET HANDLER or RENAME TO"));
        };
        Ok(Statement::AlterPool { name, if_exists, change })
    }

    fn create_table(&mut self, is_logged: Option<bool>) -> Result<Statement> {
        let (if_not_exists, name) = (self.take("if not exists"), self.table_name()?);
        let has_columns = self.take("(") && !self.take(")");
        let mut depth = usize::from(has_columns);
        while depth > 0 {
            let token = self.next_if(|_| true).ok_or_else(|| self.expected(")"))?;
            depth = depth + usize::from(token.is("(")) - usize::from(token.is(")"));
        }
        let options = if self.take("with") { self.options(true)? } else { TableOptions::default() };
        let options = TableOptions { is_logged, ..options };
        Ok(Statement::CreateTable { name, if_not_exists, has_columns, options })
    }

    fn alter_table(&mut self) -> Result<Statement> {
        let (if_exists, name) = (self.take("if exists"), self.table_name()?);
        if self.take("rename to") {
            return Ok(Statement::RenameTable { name, if_exists, to: self.table_name()? });
        }
        let actions = self.list(|this| match this.next_if(|it| it.is_any(&["set", "reset"])) {
            Some(action) if action.is("set") && this.take("logged") => {
                Ok(TableOptions { is_logged: Some(true), ..TableOptions::default() })
            }
            Some(action) if action.is("set") && this.take("unlogged") => {
                Ok(TableOptions { is_logged: Some(false), ..TableOptions::default() })
            }
            Some(action) => this.options(action.is("set")),
            None => Err(this.expected("SET or RESET, or RENAME TO")),
        })?;
        let options = actions.into_iter().fold(TableOptions::default(), |old, new| TableOptions {
            main: new.main.or(old.main),
            overflow: new.overflow.or(old.overflow),
            is_logged: new.is_logged.or(old.is_logged),
            has_checksums: new.has_checksums.or(old.has_checksums),
        });
        Ok(Statement::AlterTable { name, if_exists, options })
    }

    fn options(&mut self, has_values: bool) -> Result<TableOptions> {
        let mut options = TableOptions::default();
        self.expect("(")?;
        self.list(|this| {
            let (offset, name) = (this.offset(), this.value("an option")?);
            let invalid = |problem: &str, hint: &str| {
                let message = format!("parameter {} {problem}", quoted(&name));
                Err(SqlError::new(state::INVALID_PARAMETER_VALUE, message).hint(hint).at(offset))
            };
            if name == "checksums" {
                let value = if has_values && this.take("=") {
                    this.value("on or off")?
                } else {
                    has_values.to_string()
                };
                let Ok(Switch(is_on)) = Switch::parse(&value) else {
                    return invalid("has a bad value", "use on or off");
                };
                let twice = options.has_checksums.replace(is_on);
                return twice.map_or(Ok(()), |_| invalid("is given twice", "leave one out"));
            }
            let option = match name.as_str() {
                "buffer_pool" => &mut options.main,
                "overflow_buffer_pool" => &mut options.overflow,
                _ => {
                    return invalid(
                        "is unknown",
                        "use buffer_pool or overflow_buffer_pool, or checksums",
                    );
                }
            };
            if option.is_some() {
                return invalid("is given twice", "leave one out");
            }
            let pool = has_values.then(|| this.expect("=").and_then(|()| this.value("a pool")));
            *option = Some(pool.transpose()?);
            Ok(())
        })?;
        self.expect(")").map(|()| options)
    }

    fn set(&mut self) -> Result<Statement> {
        let is_local = !self.take("session") && self.take("local");
        let name = self.name()?;
        let _ = self.take("=") || self.take("to");
        self.take("default");
        let value: String = std::mem::take(&mut self.rest).iter().map(Token::value).collect();
        Ok(Statement::Set { name, value: Some(value).filter(|value| !value.is_empty()), is_local })
    }

    fn size(&mut self) -> Result<u64> {
        let (offset, mut text) = (self.offset(), self.value("a size such as '64MB'")?);
        let is_unit = |next: &Token| next.is_any(&["kb", "mb", "gb", "tb", "kib", "mib", "gib"]);
        text.extend(self.next_if(is_unit).map(|unit| unit.text));
        parse_size(&text).map_err(|reason| {
            let message = format!("invalid size {}", quoted(&text));
            SqlError::new(state::INVALID_PARAMETER_VALUE, message).hint(reason).at(offset)
        })
    }

    fn name(&mut self) -> Result<String> {
        let is_name = |next: &Token| matches!(next.kind, Kind::Word | Kind::QuotedName);
        self.next_if(is_name).map(|name| name.value()).ok_or_else(|| self.expected("a name"))
    }

    fn name_unless(&mut self, word: &str) -> Result<Option<String>> {
        if self.take(word) { Ok(None) } else { self.name().map(Some) }
    }

    fn table_name(&mut self) -> Result<String> {
        self.take("public .");
        let name = self.name()?;
        if self.rest.first().is_some_and(|next| next.is_any(&[".", "-"])) {
            return Err(self.expected("double quotes around a name that has this character"));
        }
        Ok(name)
    }

    /// Anything quoted, or bare words joined by `-` or `.`, as in `clock-classic` and `1.5GB`.
    fn value(&mut self, what: &str) -> Result<String> {
        let first = self.next_if(|next| next.kind != Kind::Symbol);
        let mut value = first.ok_or_else(|| self.expected(what))?.value();
        while let [joint, word, rest @ ..] = self.rest
            && joint.is_any(&["-", "."])
            && word.kind == Kind::Word
        {
            value.extend([joint.value(), word.value()]);
            self.rest = rest;
        }
        Ok(value)
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn next_if(&mut self, is_wanted: impl Fn(&Token) -> bool) -> Option<Token<'a>> {
        let (first, rest) = self.rest.split_first().filter(|(first, _)| is_wanted(first))?;
        self.rest = rest;
        Some(*first)
    }

    /// Takes all of `words`, or none.
    fn take(&mut self, words: &str) -> bool {
        let before = self.rest;
        let found = words.split(' ').all(|word| self.next_if(|next| next.is(word)).is_some());
        if !found {
            self.rest = before;
        }
        found
    }

    fn take_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|words| self.take(words))
    }

    fn expect(&mut self, word: &str) -> Result<()> {
        if self.take(word) { Ok(()) } else { Err(self.expected(word)) }
    }

    fn offset(&self) -> usize {
        self.rest.first().map_or(self.end, |next| next.offset)
    }

    fn expected(&self, what: &str) -> SqlError {
        let message = match self.rest.first() {
            Some(next) => format!("syntax error at or near {}", quoted(next.text)),
            None => "syntax error at end of statement".to_owned(),
        };
        let hint = match self.rest.first().map(|next| next.text) {
            Some("‘" | "’" | "“" | "”" | "„") => "use straight quotes".to_owned(),
            Some("\\") => "backslash commands belong to psql".to_owned(),
            _ => format!("expected {what}"),
        };
        SqlError::new(state::SYNTAX_ERROR, message).hint(hint).at(self.offset())
    }
}
