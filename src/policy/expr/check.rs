//! Checks the types of a parsed CEL expression, and lowers it to an [`Expr`].

use std::fmt;
use std::sync::Arc;

use cel::common::ast::{
    ComprehensionExpr, Expr as Cel, IdedExpr, LiteralValue, SelectExpr, SourceInfo, operators,
};
use rust_decimal::Decimal;

use super::parse::parse;
use super::{Condition, Expr, Input, Scope, facts};
use crate::policy::diagnostic::Diagnostic;
use crate::policy::lists::Lists;
use crate::util::text::suggest;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Type {
    Bool,
    Number,
    Text,
    Address,
    List(Box<Self>),
    /// Fits anywhere: the type of a mistake already noted, and of an empty list's items.
    Any,
}

pub(super) type Typed = (Expr, Type);

pub(super) struct Checker<'a> {
    source: SourceInfo,
    pub(super) scope: Scope<'a>,
    lists: &'a Lists,
    /// The variables of the enclosing `all` and `exists`.
    pub(super) items: Vec<(String, Type)>,
    pub(super) in_history: bool,
    pub(super) reads_params: bool,
    mistakes: Vec<Diagnostic>,
}

/// The spans of its mistakes are offsets in `text`.
pub(super) fn compile<'a>(
    text: &str,
    scope: Scope<'a>,
    lists: &'a Lists,
) -> Result<Condition, Vec<Diagnostic>> {
    let (root, source) = parse(text).map_err(|mistake| vec![mistake])?;
    let mut checker = Checker {
        source,
        scope,
        lists,
        items: Vec::new(),
        in_history: false,
        reads_params: false,
        mistakes: Vec::new(),
    };
    let (expr, found) = checker.check(&root);
    if !found.fits(&Type::Bool) {
        let message = format!("a condition has to be true or false, but this is {found}");
        checker.mistakes.push(Diagnostic::new(
            0..text.len(),
            message,
            "compare it with something, as in `fields.amount >= 1000`",
        ));
    }
    if !checker.mistakes.is_empty() {
        return Err(checker.mistakes);
    }
    Ok(Condition {
        text: text.trim().to_owned(),
        expr,
        reads_params: checker.reads_params,
    })
}

impl Checker<'_> {
    pub(super) fn error(
        &mut self,
        node: &IdedExpr,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Typed {
        let (start, end) = self.source.offset_for(node.id).unwrap_or_default();
        let mut span = start as usize..end as usize + 1;
        if let Cel::Select(select) = &node.expr {
            span.start = self
                .source
                .offset_for(select.operand.id)
                .map_or(span.start, |(start, _)| start as usize);
            span.end += if select.test { 0 } else { select.field.len() };
        }
        self.mistakes.push(Diagnostic::new(span, message, help));
        (Expr::Bool(false), Type::Any)
    }

    pub(super) fn check(&mut self, node: &IdedExpr) -> Typed {
        match &node.expr {
            Cel::Literal(literal) => self.literal(node, literal),
            Cel::Select(select) => self.select(node, select),
            Cel::Call(call) => self.call(node, call),
            Cel::Comprehension(each) => self.quantify(node, each),
            Cel::List(list) => {
                let mut item = Type::Any;
                let mut items = Vec::with_capacity(list.elements.len());
                for element in &list.elements {
                    let (expr, found) = self.check(element);
                    item = self.unify(element, found, &item);
                    items.push(expr);
                }
                (Expr::List(items), Type::List(Box::new(item)))
            }
            Cel::Ident(name) => match self
                .items
                .iter()
                .enumerate()
                .rfind(|(_, (item, _))| item == name)
            {
                Some((index, (_, found))) => (Expr::Item(index), found.clone()),
                None => self.unknown_name(node, name),
            },
            Cel::Map(_) | Cel::Struct(_) | Cel::Unspecified => self.error(
                node,
                "maps and messages are not supported",
                "use a list, as in `x in [\"a\", \"b\"]`",
            ),
        }
    }

    pub(super) fn expect(&mut self, node: &IdedExpr, wanted: &Type) -> Expr {
        let (expr, found) = self.check(node);
        self.unify(node, found, wanted);
        expr
    }

    /// Anything but a list.
    pub(super) fn single(&mut self, node: &IdedExpr) -> Expr {
        match self.check(node) {
            (_, Type::List(_)) => {
                self.error(
                    node,
                    "expected a single value, but this is a list",
                    "name one field or fact",
                )
                .0
            }
            (expr, _) => expr,
        }
    }

    /// The more exact of two types that have to agree.
    pub(super) fn unify(&mut self, node: &IdedExpr, found: Type, wanted: &Type) -> Type {
        if !found.fits(wanted) {
            let help =
                "numbers have no quotes, texts have them, and a field's type is set under `fields`";
            return self
                .error(
                    node,
                    format!("expected {wanted}, but this is {found}"),
                    help,
                )
                .1;
        }
        if matches!(wanted, Type::Any) || *wanted == Type::List(Box::new(Type::Any)) {
            found
        } else {
            wanted.clone()
        }
    }

    /// An argument that has to be known at load.
    pub(super) fn constant(&mut self, node: &IdedExpr) -> Option<String> {
        if let Cel::Literal(LiteralValue::String(text)) = &node.expr {
            return Some(text.inner().to_owned());
        }
        self.error(
            node,
            "this argument has to be a text in quotes",
            "it is read once, when the policy loads",
        );
        None
    }

    fn literal(&mut self, node: &IdedExpr, literal: &LiteralValue) -> Typed {
        let digits = match literal {
            LiteralValue::Boolean(truth) => return (Expr::Bool(*truth.inner()), Type::Bool),
            LiteralValue::String(text) => return (Expr::Text(text.inner().to_owned()), Type::Text),
            // The parser has rounded it to a float, so go back to the digits that were written.
            LiteralValue::Double(float) => {
                let (start, end) = self.source.offset_for(node.id).unwrap_or_default();
                let written = self
                    .source
                    .source
                    .get(start as usize..=end as usize)
                    .unwrap_or_default();
                let written = format!(
                    "{}{}",
                    if *float.inner() < 0.0 { "-" } else { "" },
                    written.trim_start_matches('-')
                );
                Some(written)
                    .filter(|text| text.parse() == Ok(*float.inner()) && !text.contains(['e', 'E']))
                    .or(literal_text(literal))
            }
            _ => literal_text(literal),
        };
        match digits.and_then(|digits| Decimal::from_str_exact(&digits).ok()) {
            Some(number) => (Expr::Number(number), Type::Number),
            None => self.error(
                node,
                "this value is not supported",
                "use a text, `true`, `false` or a number of up to 28 digits; test for absence with `has(fields.name)`",
            ),
        }
    }

    fn select(&mut self, node: &IdedExpr, select: &SelectExpr) -> Typed {
        let name = select.field.as_str();
        let Cel::Ident(group) = &select.operand.expr else {
            return self.error(
                node,
                format!("this has no part named `{name}`"),
                "declare a nested field with `from:`",
            );
        };
        match (group.as_str(), &self.scope) {
            ("fields", Scope::Rule { fields, .. }) => {
                match fields
                    .iter()
                    .enumerate()
                    .find(|(_, field)| field.name == name)
                {
                    Some((index, _)) if select.test => {
                        (Expr::Input(Input::HasField(index)), Type::Bool)
                    }
                    Some((index, field)) => (
                        Expr::Input(Input::Field(index)),
                        if field.kind.is_numeric() {
                            Type::Number
                        } else {
                            Type::Text
                        },
                    ),
                    None => {
                        let help = suggest(name, fields.iter().map(|field| field.name.as_str()));
                        self.error(node, format!("this route has no field `{name}`"), help)
                    }
                }
            }
            _ if select.test => self.error(
                node,
                "`has` takes a declared field",
                "write `has(fields.name)` in a rule",
            ),
            ("lists", _) => match self.lists.get(name) {
                Ok(list) => (
                    Expr::Named(Arc::clone(list)),
                    Type::List(Box::new(Type::Text)),
                ),
                Err(help) => self.error(node, format!("there is no list `{name}`"), help),
            },
            (_, Scope::Rule { .. }) if facts::all().any(|fact| fact.0 == group) => {
                let of_group = || facts::all().filter(|fact| fact.0 == group);
                match of_group().find(|fact| fact.1 == name) {
                    Some((_, _, fact, found)) => (Expr::Input(Input::Fact(fact)), found),
                    None => self.error(
                        node,
                        format!("`{group}` has no `{name}`"),
                        suggest(name, of_group().map(|fact| fact.1)),
                    ),
                }
            }
            _ => self.unknown_name(&select.operand, group),
        }
    }

    fn unknown_name(&mut self, node: &IdedExpr, name: &str) -> Typed {
        let help = match &self.scope {
            Scope::Request => {
                r#"`where` reads `params("name")`, `query("name")`, `headers("Name")`, `paths()`, `methods()` and `lists`"#.to_owned()
            }
            Scope::Rule { fields, .. } if fields.iter().any(|field| field.name == name) => {
                format!("did you mean `fields.{name}`?")
            }
            Scope::Rule { .. } => suggest(
                name,
                [
                    "fields", "user", "device", "network", "place", "time", "signals", "lists",
                ],
            ),
        };
        self.error(node, format!("unknown name `{name}`"), help)
    }

    /// The parser has expanded `all` and `exists` into a loop whose step is `result && test`
    /// or `result || test`.
    fn quantify(&mut self, node: &IdedExpr, each: &ComprehensionExpr) -> Typed {
        let step = if let Cel::Call(step) = &each.loop_step.expr {
            Some((step.func_name.as_str(), step.args.as_slice()))
        } else {
            None
        };
        let Some((operator @ (operators::LOGICAL_AND | operators::LOGICAL_OR), [_, test])) = step
        else {
            return self.error(node, "this macro is not supported", "use `all` or `exists`");
        };
        let (list, found) = self.check(&each.iter_range);
        let item = match self.unify(&each.iter_range, found, &Type::List(Box::new(Type::Any))) {
            Type::List(item) => *item,
            _ => Type::Any,
        };
        self.items.push((each.iter_var.clone(), item));
        let test = self.expect(test, &Type::Bool);
        self.items.pop();
        (
            Expr::Quantify(operator == operators::LOGICAL_AND, Box::new([list, test])),
            Type::Bool,
        )
    }
}

pub(super) fn literal_text(literal: &LiteralValue) -> Option<String> {
    match literal {
        LiteralValue::Boolean(truth) => Some(truth.inner().to_string()),
        LiteralValue::Int(number) => Some(number.inner().to_string()),
        LiteralValue::UInt(number) => Some(number.inner().to_string()),
        LiteralValue::Double(number) => Some(number.inner().to_string()),
        LiteralValue::String(text) => Some(format!("\"{}\"", text.inner())),
        LiteralValue::Bytes(_) | LiteralValue::Null => None,
    }
}

impl Type {
    pub(super) fn fits(&self, wanted: &Self) -> bool {
        match (self, wanted) {
            (Self::Any, _) | (_, Self::Any) => true,
            (Self::List(item), Self::List(wanted)) => item.fits(wanted),
            _ => self == wanted,
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool => f.write_str("true or false"),
            Self::Number => f.write_str("a number"),
            Self::Text => f.write_str("a text"),
            Self::Address => f.write_str("an address"),
            Self::List(item) if **item == Self::Any => f.write_str("a list"),
            Self::List(item) => write!(f, "a list in which each item is {item}"),
            Self::Any => f.write_str("a value"),
        }
    }
}
