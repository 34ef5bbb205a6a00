//! `when` and `where`: CEL, checked and compiled at load.
//!
//! Evaluation has three results. Besides true and false there is unknown, for a value that is
//! missing, unreadable or open to doubt, and the caller takes unknown whichever way is stricter.

mod calls;
mod check;
mod eval;
mod facts;
mod history;
mod parse;

use std::borrow::Cow;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use regex::Regex;
use rust_decimal::Decimal;

pub(crate) use self::facts::Fact;
pub(crate) use self::history::{Measure, Query, Tracked, Window};
use super::item::Item;
use super::lists::{List, Lists};
use crate::inspect::field::Field;
use crate::inspect::name::FieldName;

#[derive(Debug)]
pub(crate) struct Condition {
    pub(crate) text: String,
    expr: Expr,
    /// It calls `params` or `methods`, so the body has to be read before it can be evaluated.
    pub(crate) reads_params: bool,
}

/// What an expression may refer to.
pub(super) enum Scope<'a> {
    /// `where`: parameters, headers, the path and the method.
    Request,
    /// `when`: declared fields, facts and history.
    Rule {
        action: &'a str,
        fields: &'a [Field],
        tracked: &'a mut Vec<Tracked>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value<'a> {
    Unknown,
    Bool(bool),
    Number(Decimal),
    Text(Cow<'a, str>),
    Address(IpAddr),
    List(Rc<[Self]>),
}

/// Something that an expression asks of the request or the user.
#[derive(Debug)]
pub(crate) enum Input {
    Field(usize),
    HasField(usize),
    Fact(Fact),
    Params(FieldName),
    Query(FieldName),
    Headers(String),
    Paths,
    Methods,
}

/// Answers an expression's questions.
pub(crate) trait Inputs {
    fn input(&self, input: &Input) -> Value<'_>;

    /// `value` is what this request adds to the measure.
    fn history(&self, _query: &Query, _value: Value<'_>) -> Value<'static> {
        Value::Unknown
    }
}

#[derive(Debug)]
enum Expr {
    Bool(bool),
    Number(Decimal),
    Text(String),
    List(Vec<Self>),
    Named(Arc<List>),
    Input(Input),
    History(Query, Arc<Self>),
    /// The item of an enclosing `all` or `exists`, counted from the outermost.
    Item(usize),
    Unary(Unary, Box<Self>),
    Binary(Binary, Box<[Self; 2]>),
    Choice(Box<[Self; 3]>),
    /// `all` if the flag is set, else `exists`: a list and a test.
    Quantify(bool, Box<[Self; 2]>),
}

#[derive(Debug)]
enum Unary {
    Not,
    Negate,
    Size,
    Lower,
    Upper,
    Trim,
    ToText,
    Matches(Regex),
    Without(Regex),
    In(Arc<List>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Binary {
    And,
    Or,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    In,
    StartsWith,
    EndsWith,
    Contains,
}

impl Condition {
    pub(super) fn read(item: Item<'_>, scope: Scope<'_>, lists: &Lists) -> Option<Self> {
        match check::compile(item.literal()?, scope, lists) {
            Ok(condition) => Some(condition),
            Err(mistakes) => {
                for mistake in mistakes {
                    item.error_within(mistake);
                }
                None
            }
        }
    }

    /// `None` when the result is unknown.
    pub(crate) fn holds(&self, inputs: &impl Inputs) -> Option<bool> {
        eval::evaluate(&self.expr, inputs).truth()
    }
}

impl Value<'_> {
    fn truth(&self) -> Option<bool> {
        match self {
            Self::Bool(truth) => Some(*truth),
            _ => None,
        }
    }
}

impl From<Option<bool>> for Value<'_> {
    fn from(truth: Option<bool>) -> Self {
        truth.map_or(Self::Unknown, Self::Bool)
    }
}
