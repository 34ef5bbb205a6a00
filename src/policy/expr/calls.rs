//! The types of operators and functions.

use std::sync::Arc;

use cel::common::ast::{CallExpr, IdedExpr, operators as op};
use regex::RegexBuilder;

use super::check::{Checker, Type, Typed};
use super::{Binary, Expr, Input, Scope, Unary, history};
use crate::inspect::name::FieldName;
use crate::policy::lists::List;
use crate::util::text::suggest;

const FUNCTIONS: [&str; 21] = [
    "sum",
    "count",
    "distinct",
    "first_seen",
    "params",
    "query",
    "headers",
    "paths",
    "methods",
    "size",
    "string",
    "double",
    "startsWith",
    "endsWith",
    "contains",
    "matches",
    "without",
    "lowerAscii",
    "upperAscii",
    "trim",
    "has",
];
const MAX_REGEX: usize = 1 << 20;

impl Checker<'_> {
    pub(super) fn call(&mut self, node: &IdedExpr, call: &CallExpr) -> Typed {
        let name = call.func_name.as_str();
        if let Some((_, measure)) = history::FUNCTIONS
            .iter()
            .find(|(known, _)| *known == name && call.target.is_none())
        {
            return self.history(node, call, *measure);
        }
        let arguments: Vec<_> = call
            .target
            .as_deref()
            .into_iter()
            .chain(&call.args)
            .collect();
        let typed = match arguments.as_slice() {
            [] => self.nullary(node, name),
            [only] => self.unary(name, only),
            [left, right] => self.binary(name, left, right),
            [test, yes, no] if name == op::CONDITIONAL => {
                let test = self.expect(test, &Type::Bool);
                let (yes, no, found) = self.check_same_type(yes, no);
                Some((Expr::Choice(Box::new([test, yes, no])), found))
            }
            _ => None,
        };
        typed.unwrap_or_else(|| match name {
            op::INDEX => self.error(
                node,
                "indexing is not supported",
                "use `all` or `exists`, so that every value counts",
            ),
            _ if FUNCTIONS.contains(&name) => self.error(
                node,
                format!("`{name}` has the wrong arguments"),
                "see the policy reference",
            ),
            _ => self.error(
                node,
                format!("unknown function `{name}`"),
                suggest(name, FUNCTIONS),
            ),
        })
    }

    fn nullary(&mut self, node: &IdedExpr, name: &str) -> Option<Typed> {
        let input = match name {
            "paths" => Input::Paths,
            "methods" => Input::Methods,
            _ => return None,
        };
        Some(
            self.outside_where(name, node)
                .unwrap_or_else(|| self.texts(input)),
        )
    }

    fn unary(&mut self, name: &str, operand: &IdedExpr) -> Option<Typed> {
        let (operator, takes, gives) = match name {
            "params" | "query" | "headers" => return Some(self.request(name, operand)),
            "double" => return Some((self.expect(operand, &Type::Number), Type::Number)),
            "string" => {
                return Some((
                    Expr::Unary(Unary::ToText, Box::new(self.single(operand))),
                    Type::Text,
                ));
            }
            "size" => {
                let (expr, found) = self.check(operand);
                if !matches!(found, Type::List(_)) {
                    self.unify(operand, found, &Type::Text);
                }
                return Some((Expr::Unary(Unary::Size, Box::new(expr)), Type::Number));
            }
            op::LOGICAL_NOT => (Unary::Not, Type::Bool, Type::Bool),
            op::NEGATE => (Unary::Negate, Type::Number, Type::Number),
            "lowerAscii" => (Unary::Lower, Type::Text, Type::Text),
            "upperAscii" => (Unary::Upper, Type::Text, Type::Text),
            "trim" => (Unary::Trim, Type::Text, Type::Text),
            _ => return None,
        };
        Some((
            Expr::Unary(operator, Box::new(self.expect(operand, &takes))),
            gives,
        ))
    }

    fn binary(&mut self, name: &str, left: &IdedExpr, right: &IdedExpr) -> Option<Typed> {
        let (operator, takes, gives) = match name {
            op::IN => return Some(self.membership(left, right)),
            "matches" | "without" => return Some(self.pattern(name, left, right)),
            op::LOGICAL_AND => (Binary::And, Some(Type::Bool), Type::Bool),
            op::LOGICAL_OR => (Binary::Or, Some(Type::Bool), Type::Bool),
            op::EQUALS => (Binary::Equal, None, Type::Bool),
            op::NOT_EQUALS => (Binary::NotEqual, None, Type::Bool),
            op::LESS => (Binary::Less, Some(Type::Number), Type::Bool),
            op::LESS_EQUALS => (Binary::LessOrEqual, Some(Type::Number), Type::Bool),
            op::GREATER => (Binary::Greater, Some(Type::Number), Type::Bool),
            op::GREATER_EQUALS => (Binary::GreaterOrEqual, Some(Type::Number), Type::Bool),
            op::ADD => (Binary::Add, None, Type::Any),
            op::SUBSTRACT => (Binary::Subtract, Some(Type::Number), Type::Number),
            op::MULTIPLY => (Binary::Multiply, Some(Type::Number), Type::Number),
            op::DIVIDE => (Binary::Divide, Some(Type::Number), Type::Number),
            op::MODULO => (Binary::Remainder, Some(Type::Number), Type::Number),
            "startsWith" => (Binary::StartsWith, Some(Type::Text), Type::Bool),
            "endsWith" => (Binary::EndsWith, Some(Type::Text), Type::Bool),
            "contains" => (Binary::Contains, Some(Type::Text), Type::Bool),
            _ => return None,
        };
        let (a, b, found) = match takes {
            Some(takes) => (self.expect(left, &takes), self.expect(right, &takes), takes),
            None => self.check_same_type(left, right),
        };
        Some(match (operator, found) {
            (Binary::Add, Type::Bool | Type::Address) => self.error(
                left,
                "this cannot be added",
                "`+` takes numbers, texts or lists",
            ),
            (Binary::Add, found) => (Expr::Binary(operator, Box::new([a, b])), found),
            (_, Type::List(_)) => self.error(
                left,
                "lists cannot be compared",
                "use `in`, `all` or `exists`",
            ),
            _ => (Expr::Binary(operator, Box::new([a, b])), gives),
        })
    }

    fn check_same_type(&mut self, left: &IdedExpr, right: &IdedExpr) -> (Expr, Expr, Type) {
        let (a, wanted) = self.check(left);
        let (b, found) = self.check(right);
        (a, b, self.unify(right, found, &wanted))
    }

    fn membership(&mut self, left: &IdedExpr, right: &IdedExpr) -> Typed {
        let (item, item_type) = self.check(left);
        let (list, list_type) = self.check(right);
        let constant = match &list {
            Expr::Named(list) => Some(Arc::clone(list)),
            Expr::List(items) => {
                let texts = items.iter().map(|item| {
                    if let Expr::Text(text) = item {
                        Some(text.clone())
                    } else {
                        None
                    }
                });
                texts
                    .collect::<Option<_>>()
                    .map(|texts| Arc::new(List::new(texts)))
            }
            _ => None,
        };
        let expr = match (constant, item_type) {
            (Some(list), Type::Text) => Expr::Unary(Unary::In(list), Box::new(item)),
            (Some(list), Type::Address) if list.is_networks() => {
                Expr::Unary(Unary::In(list), Box::new(item))
            }
            (_, Type::Address) => {
                self.error(
                    right,
                    "expected a list of networks",
                    r#"write `["10.0.0.0/8"]`, or name such a list"#,
                )
                .0
            }
            (_, item_type) => {
                self.unify(right, list_type, &Type::List(Box::new(item_type)));
                Expr::Binary(Binary::In, Box::new([item, list]))
            }
        };
        (expr, Type::Bool)
    }

    fn pattern(&mut self, name: &str, text: &IdedExpr, pattern: &IdedExpr) -> Typed {
        let text = Box::new(self.expect(text, &Type::Text));
        let source = self.constant(pattern).unwrap_or_default();
        match RegexBuilder::new(&source).size_limit(MAX_REGEX).build() {
            Ok(regex) if name == "matches" => {
                (Expr::Unary(Unary::Matches(regex), text), Type::Bool)
            }
            Ok(regex) => (Expr::Unary(Unary::Without(regex), text), Type::Text),
            Err(error) => {
                let error = error.to_string();
                self.error(
                    pattern,
                    "this is not a usable regular expression",
                    error.lines().last().unwrap_or_default(),
                )
            }
        }
    }

    fn request(&mut self, function: &str, argument: &IdedExpr) -> Typed {
        if let Some(mistake) = self.outside_where(function, argument) {
            return mistake;
        }
        let Some(text) = self.constant(argument) else {
            return (Expr::Bool(false), Type::Any);
        };
        let input = match (function, FieldName::new(&text)) {
            (_, None) => {
                return self.error(
                    argument,
                    "this is not a name",
                    "give the name of a parameter or a header",
                );
            }
            ("params", Some(name)) => Input::Params(name),
            ("query", Some(name)) => Input::Query(name),
            _ => Input::Headers(text.to_ascii_lowercase()),
        };
        self.texts(input)
    }

    /// The mistake of reading the request in a rule.
    fn outside_where(&mut self, function: &str, node: &IdedExpr) -> Option<Typed> {
        let help = "a rule reads what is declared under `fields`";
        (!matches!(self.scope, Scope::Request))
            .then(|| self.error(node, format!("`{function}` is for `where`"), help))
    }

    fn texts(&mut self, input: Input) -> Typed {
        self.reads_params |= matches!(input, Input::Params(_) | Input::Methods);
        (Expr::Input(input), Type::List(Box::new(Type::Text)))
    }
}
