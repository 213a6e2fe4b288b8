//! The extended query protocol: a statement is parsed, bound to parameters, and executed.

use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    BindComplete, CloseComplete, ParseComplete, PortalSuspended,
};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse};

use super::message::{Bind, Extended, Target, violation};
use super::values;
use super::wire::{Failure, Wire};
use crate::sql::error::{Result, SqlError, state};
use crate::sql::execute::Executor;
use crate::sql::lexer::check_parameter_count;
use crate::sql::parser::parse;
use crate::sql::prepared::{Portal, Prepared};
use crate::sql::reply::{Description, Rows, Value};
use crate::sql::statement::Statement;

type Outcome = std::result::Result<(), Failure>;

pub fn answer(wire: &mut Wire, executor: &mut Executor, message: Extended) -> Outcome {
    match message {
        Extended::Parse { name, text, oids } => {
            if name.is_empty() {
                executor.registry.close_statement(name);
            }
            let prepared = prepare(executor, text, oids).map_err(|it| Failure::within(text, it))?;
            executor.registry.add_statement(name, prepared)?;
            wire.send(ParseComplete::new())?;
        }
        Extended::Bind(message) => {
            bind(executor, &message)?;
            wire.send(BindComplete::new())?;
        }
        Extended::Describe(Target::Statement(name)) => {
            let (prepared, is_described) = executor.registry.statement(name)?;
            *is_described = true;
            wire.send(ParameterDescription::new(prepared.parameter_oids.clone()))?;
            describe(wire, prepared.description.result.as_ref(), &[])?;
        }
        Extended::Describe(Target::Portal(name)) => {
            let mut portal = executor.registry.take_portal(name)?;
            // What gives rows changes nothing, so it can run now, and its values show their types.
            if portal.prepared.description.result.is_some() {
                run(wire, executor, &mut portal)?;
            }
            describe(
                wire,
                portal.reply.as_ref().and_then(|it| it.rows.as_ref()),
                &portal.is_binary,
            )?;
            executor.registry.put_portal(name, portal);
        }
        Extended::Execute { portal: name, max_rows } => {
            let mut portal = executor.registry.take_portal(name)?;
            run(wire, executor, &mut portal)?;
            send_result(wire, &mut portal, max_rows)?;
            // A change must not be repeated, so only a portal with rows can be executed again.
            if portal.prepared.description.result.is_some() {
                executor.registry.put_portal(name, portal);
            }
        }
        Extended::Close(target) => {
            match target {
                Target::Statement(name) => executor.registry.close_statement(name),
                Target::Portal(name) => executor.registry.close_portal(name),
            }
            wire.send(CloseComplete::new())?;
        }
    }
    Ok(())
}

fn prepare(executor: &Executor, text: &str, mut oids: Vec<u32>) -> Result<Prepared> {
    check_parameter_count(oids.len())?;
    let mut statements = parse(text)?;
    if let Some(second) = statements.get(1) {
        let message = "cannot insert multiple commands into a prepared statement";
        let error = SqlError::new(state::SYNTAX_ERROR, message);
        return Err(error.hint("send them one at a time").at(second.offset));
    }
    let statement = statements.pop();
    let declared = oids.iter().map(|&oid| values::type_of(oid)).collect::<Result<Vec<_>>>()?;
    let description = match &statement {
        Some(located) => executor.describe(&located.statement, declared.clone())?,
        None => Description::new(declared.clone(), None),
    };
    oids.resize(description.parameters.len(), 0);
    for (index, oid) in oids.iter_mut().enumerate() {
        if declared.get(index).is_none_or(Option::is_none) {
            *oid = values::oid_of(description.parameters[index]);
        }
    }
    Ok(Prepared { statement, text_bytes: text.len(), parameter_oids: oids, description })
}

fn bind(executor: &mut Executor, message: &Bind) -> Result<()> {
    let (prepared, has_fixed_types) = executor.registry.statement(message.statement)?.clone();
    if let Some(located) = &prepared.statement {
        executor.transaction.check_aborted(&located.statement)?;
    }
    executor.registry.check_room(message.portal)?;
    let (given, types) = (&message.parameters, &prepared.description.parameters);
    if given.len() != types.len() {
        let (given, wanted) = (given.len(), types.len());
        return Err(violation(format!("Bind has {given} parameters, and the statement {wanted}")));
    }
    let is_binary = message.parameter_formats.for_each_of(given.len())?;
    let parameter = |index: usize| {
        let (oid, is_binary) = (prepared.parameter_oids[index], is_binary[index]);
        given[index].map_or(Ok(Value::Null), |it| values::decode(it, oid, is_binary, types[index]))
    };
    let parameters = (0..given.len()).map(parameter).collect::<Result<_>>()?;
    let is_binary = match &prepared.description.result {
        Some(result) => message.result_formats.for_each_of(result.columns.len())?,
        None => Vec::new(),
    };
    let portal = Portal {
        prepared,
        parameters,
        is_binary,
        has_fixed_types,
        reply: None,
        held_bytes: 0,
        rows_sent: 0,
    };
    executor.registry.put_portal(message.portal, portal);
    Ok(())
}

fn describe(wire: &mut Wire, result: Option<&Rows>, is_binary: &[bool]) -> std::io::Result<()> {
    match result {
        Some(rows) => wire.send_columns(rows, is_binary),
        None => wire.send(NoData::new()),
    }
}

/// Runs the portal's statement, unless it has run.
fn run(wire: &mut Wire, executor: &mut Executor, portal: &mut Portal) -> Outcome {
    let Some(located) = &portal.prepared.statement else { return Ok(()) };
    if portal.reply.is_some() {
        return Ok(executor.transaction.check_aborted(&located.statement)?);
    }
    if matches!(located.statement, Statement::Query(_)) {
        executor.registry.check_memory()?;
    }
    let mut reply = executor.run_with(located, &portal.parameters)?;
    wire.send_notices(&reply)?;
    if let (Some(rows), Some(promised)) = (&mut reply.rows, &portal.prepared.description.result) {
        if portal.has_fixed_types {
            rows.types.clone_from(&promised.types);
        }
        portal.held_bytes = rows.values.iter().flatten().map(Value::memory).sum();
    }
    portal.reply = Some(reply);
    Ok(())
}

fn send_result(wire: &mut Wire, portal: &mut Portal, max_rows: Option<usize>) -> Outcome {
    let Some(reply) = &mut portal.reply else { return Ok(wire.send(EmptyQueryResponse::new())?) };
    let mut tag = reply.tag.clone();
    if let Some(rows) = &mut reply.rows {
        let left = &rows.values[portal.rows_sent..];
        let count = left.len().min(max_rows.unwrap_or(usize::MAX));
        wire.send_rows(&left[..count], &rows.types, &portal.is_binary)?;
        portal.rows_sent += count;
        if Some(count) == max_rows {
            return Ok(wire.send(PortalSuspended::new())?);
        }
        (rows.values, portal.rows_sent, portal.held_bytes) = (Vec::new(), 0, 0);
        if tag.starts_with("SELECT") {
            tag = format!("SELECT {count}");
        }
    }
    Ok(wire.send(CommandComplete::new(tag))?)
}
