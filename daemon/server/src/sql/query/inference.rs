//! Works out the types in a query, which SQLite gives only to values.
//!
//! A driver asks for the types of parameters and columns before the query runs. And as in
//! PostgreSQL, a parameter or a string such as `'t'` takes its type from what it stands beside.

use std::collections::BTreeMap;

use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr,
    InTarget, JoinConstraint, JoinOperator, LimitClause, OrderByKind, Query, Select, SelectItem,
    SelectItemQualifiedWildcardKind, SetExpr, TableAlias, TableFactor, TableWithJoins,
    UnaryOperator, Value, ValueWithSpan, WindowType,
};
use sqlparser::tokenizer::Span;

use super::scope::{Column, Scope};
use super::signatures::{Signature, signature};
use super::syntax::{column_reference, last_part, literal, string};
use crate::sql::error::{SqlError, state};
use crate::sql::types::{Type, parse_boolean};

/// `None` is a type that is not known, or not yet.
type Inferred = Option<Type>;

pub struct Inference {
    pub scope: Scope,
    pub parameters: Vec<Inferred>,
    /// The strings that stand for booleans.
    pub booleans: BTreeMap<Span, bool>,
    /// About the first thing that is compared with a boolean and is none.
    pub error: Option<SqlError>,
}

impl Inference {
    pub fn query(&mut self, query: &Query) -> Vec<Column> {
        let tables = query.with.as_ref().map_or(&[][..], |with| &with.cte_tables);
        for table in tables {
            // A recursive one has the types of its first part.
            let name = &table.alias.name.value;
            let columns = self.body(&table.query, Some(&table.alias));
            self.scope.define_table(name, aliased(columns, &table.alias));
        }
        let columns = self.body(query, None);
        self.scope.forget_tables(tables.len());
        columns
    }

    /// The query without its WITH, or with it if this is the table `own` of an outer WITH.
    fn body(&mut self, query: &Query, own: Option<&TableAlias>) -> Vec<Column> {
        if own.is_some() && query.with.is_some() {
            return self.query(query);
        }
        let order = match query.order_by.as_ref().map(|order| &order.kind) {
            Some(OrderByKind::Expressions(keys)) => keys.iter().map(|key| &key.expr).collect(),
            _ => Vec::new(),
        };
        let limits = match &query.limit_clause {
            Some(LimitClause::LimitOffset { limit, offset, .. }) => {
                [limit.as_ref(), offset.as_ref().map(|offset| &offset.value)]
            }
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => [Some(offset), Some(limit)],
            None => [None, None],
        };
        limits.into_iter().flatten().for_each(|limit| self.expect(limit, Type::Integer));
        self.set(&query.body, &order, own)
    }

    fn set(&mut self, set: &SetExpr, order: &[&Expr], own: Option<&TableAlias>) -> Vec<Column> {
        match set {
            SetExpr::Select(select) => self.select(select, order),
            SetExpr::Query(query) => self.query(query),
            SetExpr::SetOperation { left, right, .. } => {
                let mut columns = self.set(left, &[], own);
                if let Some(own) = own {
                    self.scope.define_table(&own.name.value, aliased(columns.clone(), own));
                }
                for (column, other) in columns.iter_mut().zip(self.set(right, &[], None)) {
                    column.of_type = widest([column.of_type, other.of_type]);
                }
                self.scope.forget_tables(own.is_some().into());
                columns
            }
            SetExpr::Values(values) => {
                let width = values.rows.first().map_or(0, |row| row.len());
                let column = |index| {
                    let cells = Vec::from_iter(values.rows.iter().filter_map(|row| row.get(index)));
                    Column::new(&format!("column{}", index + 1), self.choice(&cells))
                };
                (0..width).map(column).collect()
            }
            _ => Vec::new(),
        }
    }

    fn select(&mut self, select: &Select, order: &[&Expr]) -> Vec<Column> {
        self.scope.enter();
        select.from.iter().for_each(|tables| self.tables(tables));
        let mut output = Vec::new();
        for item in &select.projection {
            match item {
                SelectItem::UnnamedExpr(expr) => {
                    let name = column_reference(expr).map_or("", |(_, name)| name);
                    output.push(Column::new(name, self.result(expr)));
                }
                SelectItem::ExprWithAlias { expr, alias } => {
                    output.push(Column::new(&alias.value, self.result(expr)));
                }
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(it),
                    _,
                ) => {
                    self.scope.expand(Some(last_part(it)), &mut output);
                }
                _ => self.scope.expand(None, &mut output),
            }
        }
        // SQLite lets every later clause use the names of the output.
        self.scope.add(output.iter().cloned());
        select.selection.iter().chain(&select.having).for_each(|it| self.expect(it, Type::Boolean));
        if let GroupByExpr::Expressions(keys, _) = &select.group_by {
            self.visit(keys);
        }
        self.visit(order.iter().copied());
        self.scope.leave();
        output
    }

    fn tables(&mut self, tables: &TableWithJoins) {
        self.table(&tables.relation);
        for join in &tables.joins {
            self.table(&join.relation);
            use JoinOperator::{
                CrossJoin, FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter,
            };
            if let Join(how) | Inner(how) | Left(how) | LeftOuter(how) | Right(how)
            | RightOuter(how) | FullOuter(how) | CrossJoin(how) = &join.join_operator
                && let JoinConstraint::On(condition) = how
            {
                self.expect(condition, Type::Boolean);
            }
        }
    }

    fn table(&mut self, table: &TableFactor) {
        let (name, alias, columns) = match table {
            TableFactor::Table { name, alias, .. } => {
                (last_part(name), alias, self.scope.table(last_part(name)))
            }
            TableFactor::Derived { subquery, alias, .. } => ("", alias, self.query(subquery)),
            TableFactor::NestedJoin { table_with_joins, .. } => {
                return self.tables(table_with_joins);
            }
            _ => return,
        };
        let name = alias.as_ref().map_or(name, |alias| &alias.name.value);
        self.scope.add(columns.into_iter().map(|it| Column { table: name.to_owned(), ..it }));
    }

    fn expr(&mut self, expr: &Expr) -> Inferred {
        match expr {
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) => {
                column_reference(expr).and_then(|(table, name)| self.scope.type_of(table, name))
            }
            Expr::Value(literal) => match &literal.value {
                Value::Boolean(_) => Some(Type::Boolean),
                Value::Number(digits, _) if digits.parse::<i64>().is_ok() => Some(Type::Integer),
                Value::Number(..) => Some(Type::Real),
                _ => *self.parameter(literal)?,
            },
            Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => self.expr(inner),
            Expr::UnaryOp { op: UnaryOperator::Not, expr }
            | Expr::IsTrue(expr)
            | Expr::IsNotTrue(expr)
            | Expr::IsFalse(expr)
            | Expr::IsNotFalse(expr) => self.logic([&**expr]),
            Expr::UnaryOp { expr, .. } => self.arithmetic(&[expr]),
            Expr::BinaryOp { left, op, right } => self.binary(left, op, right),
            Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
                self.comparison(&[left, right], None)
            }
            Expr::Between { expr, low, high, .. } => self.comparison(&[expr, low, high], None),
            Expr::In { expr, target: InTarget::List(list), .. } => {
                self.comparison(&Vec::from_iter([&**expr].into_iter().chain(list)), None)
            }
            Expr::In { expr, target: InTarget::Subquery(subquery), .. } => {
                let other = self.scalar(subquery);
                self.comparison(&[expr], other)
            }
            Expr::IsNull(expr) | Expr::IsNotNull(expr) => self.giving(Type::Condition, [&**expr]),
            Expr::Like { expr, pattern, .. } | Expr::RLike { expr, pattern, .. } => {
                if self.expr(expr) == Some(Type::Boolean) {
                    self.refuse_text();
                }
                self.giving(Type::Condition, [&**pattern])
            }
            Expr::Exists { subquery, .. } => {
                self.query(subquery);
                Some(Type::Condition)
            }
            Expr::Subquery(query) => self.scalar(query),
            Expr::Cast { expr, data_type, .. } => {
                let target = affinity(&data_type.to_string());
                self.expect(expr, target);
                Some(target)
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                let tests = conditions.iter().map(|when| &when.condition);
                match operand.as_deref() {
                    Some(it) => self.comparison(&Vec::from_iter(tests.chain([it])), None),
                    None => self.logic(tests),
                };
                let results = conditions.iter().map(|when| &when.result);
                self.choice(&Vec::from_iter(results.chain(else_result.as_deref())))
            }
            Expr::Function(function) => self.call(function),
            Expr::Substring { expr, substring_from, substring_for, .. } => {
                let numbers = substring_from.iter().chain(substring_for);
                numbers.for_each(|number| self.expect(number, Type::Integer));
                self.giving(Type::Text, [&**expr])
            }
            Expr::Trim { expr, .. } => self.giving(Type::Text, [&**expr]),
            Expr::Tuple(items) => self.giving(Type::Text, items),
            _ => None,
        }
    }

    fn binary(&mut self, left: &Expr, operator: &BinaryOperator, right: &Expr) -> Inferred {
        use BinaryOperator::*;
        match (operator, left, right) {
            (
                Eq | NotEq | Lt | LtEq | Gt | GtEq | Is | IsNot,
                Expr::Tuple(left),
                Expr::Tuple(right),
            ) => left.iter().zip(right).fold(None, |_, (a, b)| self.comparison(&[a, b], None)),
            (Eq | NotEq | Lt | LtEq | Gt | GtEq | Is | IsNot, ..) => {
                self.comparison(&[left, right], None)
            }
            (And | Or, ..) => self.logic([left, right]),
            (StringConcat, ..) => self.giving(Type::Text, [left, right]),
            (Plus | Minus | Multiply | Divide | Modulo | BitwiseAnd | BitwiseOr, ..)
            | (PGBitwiseShiftLeft | PGBitwiseShiftRight, ..) => self.arithmetic(&[left, right]),
            (Arrow | LongArrow, ..) => self.giving(Type::Text, [left, right]),
            _ => self.giving(Type::Condition, [left, right]),
        }
    }

    fn call(&mut self, function: &Function) -> Inferred {
        let list = match &function.args {
            FunctionArguments::List(list) => &list.args[..],
            _ => &[],
        };
        let arguments = Vec::from_iter(list.iter().filter_map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
            _ => None,
        }));
        self.logic(function.filter.as_deref());
        if let Some(WindowType::WindowSpec(window)) = &function.over {
            self.visit(window.partition_by.iter().chain(window.order_by.iter().map(|it| &it.expr)));
        }
        match signature(&last_part(&function.name).to_ascii_lowercase()) {
            Signature::Fixed(takes, gives) => {
                arguments.iter().zip(takes).for_each(|(it, &wanted)| self.expect(it, wanted));
                self.giving(gives, arguments.into_iter().skip(takes.len()))
            }
            Signature::Choice(first) => {
                let (tests, choices) = arguments.split_at_checked(first)?;
                self.logic(tests.iter().copied());
                self.choice(choices)
            }
            Signature::OtherRow => {
                arguments.get(1).into_iter().for_each(|it| self.expect(it, Type::Integer));
                self.choice(&Vec::from_iter(arguments.into_iter().step_by(2)))
            }
            Signature::Arithmetic => self.arithmetic(&arguments),
            Signature::Unknown => {
                self.visit(arguments);
                None
            }
        }
    }

    fn scalar(&mut self, query: &Query) -> Inferred {
        self.query(query).first()?.of_type
    }

    /// A string that nothing has given another type is text.
    fn result(&mut self, expr: &Expr) -> Inferred {
        self.expr(expr).or(string(expr).map(|_| Type::Text))
    }

    fn visit<'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) {
        exprs.into_iter().for_each(|expr| _ = self.expr(expr));
    }

    fn giving<'a>(
        &mut self,
        gives: Type,
        operands: impl IntoIterator<Item = &'a Expr>,
    ) -> Inferred {
        self.visit(operands);
        Some(gives)
    }

    fn logic<'a>(&mut self, operands: impl IntoIterator<Item = &'a Expr>) -> Inferred {
        operands.into_iter().for_each(|operand| self.expect(operand, Type::Boolean));
        Some(Type::Condition)
    }

    fn arithmetic(&mut self, operands: &[&Expr]) -> Inferred {
        let types = Vec::from_iter(operands.iter().map(|operand| self.expr(operand)));
        let is_whole = |(operand, of_type): (&&Expr, &Inferred)| match of_type {
            Some(of_type) => !matches!(of_type, Type::Real | Type::Text),
            None => literal(operand).is_some() && string(operand).is_none(),
        };
        let gives =
            if operands.iter().zip(&types).all(is_whole) { Type::Integer } else { Type::Real };
        operands.iter().for_each(|operand| self.coerce(operand, gives));
        Some(gives)
    }

    fn comparison(&mut self, operands: &[&Expr], other: Inferred) -> Inferred {
        let types = Vec::from_iter(operands.iter().map(|operand| self.compared(operand)));
        let all = || types.iter().copied().chain([other]);
        // A parameter that the client calls text is still read as the boolean beside it.
        let has_boolean = all().flatten().any(Type::is_boolean);
        let is_computed = operands.iter().map(|operand| literal(operand).is_none()).chain([true]);
        if has_boolean && all().zip(is_computed).any(|it| it == (Some(Type::Text), true)) {
            self.refuse_text();
        }
        if let Some(common) = has_boolean.then_some(Type::Boolean).or(widest(all())) {
            operands.iter().for_each(|operand| self.coerce(operand, common));
        }
        Some(Type::Condition)
    }

    /// A boolean that is cast to text is still 1 or 0, so `'true'` has to become that too.
    fn compared(&mut self, operand: &Expr) -> Inferred {
        match operand {
            Expr::Cast { expr, data_type, .. }
                if affinity(&data_type.to_string()) == Type::Text =>
            {
                let inner = self.expr(expr).filter(|inner| inner.is_boolean());
                self.coerce(expr, Type::Text);
                inner.or(Some(Type::Text))
            }
            _ => self.expr(operand),
        }
    }

    /// SQLite would find no match, and not say why.
    fn refuse_text(&mut self) {
        let error =
            SqlError::new(state::UNDEFINED_FUNCTION, "a boolean cannot be compared with text");
        self.error.get_or_insert(error.hint("compare with = and cast the text with ::boolean"));
    }

    /// The type of a value that is any one of `choices`. Strings of any kind may be among them.
    fn choice(&mut self, choices: &[&Expr]) -> Inferred {
        let common = widest(Vec::from_iter(choices.iter().map(|choice| self.expr(choice))));
        let is_boolean = |text| common.is_some_and(Type::is_boolean) && parse_boolean(text).is_ok();
        if !choices.iter().filter_map(|choice| string(choice)).all(is_boolean) {
            return Some(Type::Text);
        }
        choices.iter().for_each(|choice| common.into_iter().for_each(|it| self.coerce(choice, it)));
        common
    }

    fn expect(&mut self, expr: &Expr, wanted: Type) {
        self.expr(expr);
        self.coerce(expr, wanted);
    }

    /// Gives a type to a parameter or a string.
    fn coerce(&mut self, expr: &Expr, wanted: Type) {
        let Some(literal) = literal(expr) else { return };
        if let Some(parameter) = self.parameter(literal) {
            match *parameter {
                None | Some(Type::Text) if wanted.is_boolean() => *parameter = Some(Type::Boolean),
                None => *parameter = Some(wanted),
                Some(_) => {}
            }
        } else if let Some(text) = string(expr).filter(|_| wanted.is_boolean()) {
            match parse_boolean(text) {
                Ok(value) => _ = self.booleans.insert(literal.span, value),
                Err(error) => _ = self.error.get_or_insert(error),
            }
        }
    }

    fn parameter(&mut self, literal: &ValueWithSpan) -> Option<&mut Inferred> {
        let Value::Placeholder(name) = &literal.value else { return None };
        self.parameters.get_mut(name.get(1..)?.parse::<usize>().ok()?.checked_sub(1)?)
    }
}

fn widest(types: impl IntoIterator<Item = Inferred>) -> Inferred {
    types.into_iter().flatten().reduce(Type::widen)
}

/// What SQLite makes of a type's name in a cast.
fn affinity(name: &str) -> Type {
    let name = name.to_ascii_uppercase();
    let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
    match () {
        () if has(&["INT"]) => Type::Integer,
        () if has(&["CHAR", "CLOB", "TEXT", "BLOB"]) => Type::Text,
        () => Type::Real,
    }
}

fn aliased(mut columns: Vec<Column>, alias: &TableAlias) -> Vec<Column> {
    for (column, new) in columns.iter_mut().zip(&alias.columns) {
        column.name.clone_from(&new.name.value);
    }
    columns
}
