//! Evaluates a checked expression in three-valued logic.

use std::borrow::Cow;

use rust_decimal::Decimal;

use super::{Binary, Expr, Input, Inputs, Unary, Value};
use crate::policy::limits;
use crate::util::limits::warn_throttled;
use crate::util::text::fold;

/// A text counts as one more step for each so many bytes.
const BYTES_PER_STEP: usize = 256;

/// What is not evaluated within `--max-expression-cost` is unknown.
pub(super) fn evaluate<'a>(expr: &'a Expr, inputs: &'a impl Inputs) -> Value<'a> {
    let fuel = limits::current().max_expression_cost;
    let mut evaluator = Evaluator {
        inputs,
        items: Vec::new(),
        cached_inputs: Vec::new(),
        fuel,
    };
    let value = evaluator.run(expr);
    if evaluator.fuel == 0 && matches!(value, Value::Unknown) {
        warn_throttled!(
            "an expression took more than {fuel} steps (--max-expression-cost), so the stricter side counts"
        );
    }
    value
}

struct Evaluator<'a, I> {
    inputs: &'a I,
    items: Vec<Value<'a>>,
    /// Finding a parameter takes a pass over all of them, so within a loop it is done once.
    cached_inputs: Vec<(&'a Input, Value<'a>)>,
    fuel: usize,
}

impl<'a, I: Inputs> Evaluator<'a, I> {
    fn run(&mut self, expr: &'a Expr) -> Value<'a> {
        if self.fuel == 0 {
            return Value::Unknown;
        }
        let value = self.step(expr);
        self.fuel = self.fuel.saturating_sub(cost(&value));
        value
    }

    fn cached_input(&mut self, input: &'a Input) -> Value<'a> {
        if let Some((_, value)) = self
            .cached_inputs
            .iter()
            .find(|(known, _)| std::ptr::eq(*known, input))
        {
            return value.clone();
        }
        let value = self.inputs.input(input);
        self.cached_inputs.push((input, value.clone()));
        value
    }

    fn step(&mut self, expr: &'a Expr) -> Value<'a> {
        match expr {
            Expr::Bool(truth) => Value::Bool(*truth),
            Expr::Number(number) => Value::Number(*number),
            Expr::Text(text) => Value::Text(text.into()),
            Expr::List(items) => Value::List(items.iter().map(|item| self.run(item)).collect()),
            Expr::Named(list) => Value::List(
                list.items
                    .iter()
                    .map(|item| Value::Text(item.into()))
                    .collect(),
            ),
            Expr::Input(
                input @ (Input::Params(_)
                | Input::Query(_)
                | Input::Headers(_)
                | Input::Paths
                | Input::Methods),
            ) if !self.items.is_empty() => self.cached_input(input),
            Expr::Input(input) => self.inputs.input(input),
            Expr::History(query, value) => self.inputs.history(query, self.run(value)),
            Expr::Item(index) => self.items.get(*index).cloned().unwrap_or(Value::Unknown),
            Expr::Unary(operator, operand) => unary(operator, self.run(operand)),
            Expr::Binary(operator @ (Binary::And | Binary::Or), both) => combine(
                *operator == Binary::Or,
                both.iter().map(|side| self.run(side).truth()),
            )
            .into(),
            Expr::Binary(operator, both) => {
                let [left, right] = both.each_ref().map(|side| self.run(side));
                // Each comparison with an item reads the whole of what is looked for.
                if let (Binary::In, Value::List(items)) = (operator, &right) {
                    self.fuel = self
                        .fuel
                        .saturating_sub(items.len().saturating_mul(cost(&left) - 1));
                }
                if self.fuel == 0 {
                    Value::Unknown
                } else {
                    binary(*operator, left, right)
                }
            }
            Expr::Choice(parts) => {
                let [test, yes, no] = &**parts;
                self.run(test).truth().map_or(Value::Unknown, |truth| {
                    self.run(if truth { yes } else { no })
                })
            }
            Expr::Quantify(is_all, parts) => {
                let [list, test] = &**parts;
                let Value::List(items) = self.run(list) else {
                    return Value::Unknown;
                };
                let results = items.iter().map(|item| {
                    self.items.push(item.clone());
                    let truth = self.run(test).truth();
                    self.items.pop();
                    truth
                });
                combine(!is_all, results).into()
            }
        }
    }
}

fn cost(value: &Value<'_>) -> usize {
    1 + match value {
        Value::Text(text) => text.len() / BYTES_PER_STEP,
        Value::List(items) => items.iter().map(cost).sum(),
        _ => 0,
    }
}

/// Three-valued `or` (`decisive` is true) or `and` (false). One `decisive` result settles it.
/// Otherwise any unknown makes the whole unknown.
fn combine(decisive: bool, results: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut outcome = Some(!decisive);
    for result in results {
        match result {
            Some(truth) if truth == decisive => return result,
            Some(_) => {}
            None => outcome = None,
        }
    }
    outcome
}

fn unary<'a>(operator: &Unary, operand: Value<'a>) -> Value<'a> {
    let owned = |text: String| Value::Text(Cow::Owned(text));
    match (operator, operand) {
        (Unary::Not, Value::Bool(truth)) => Value::Bool(!truth),
        (Unary::Negate, Value::Number(number)) => Value::Number(-number),
        (Unary::Size, Value::Text(text)) => Value::Number(text.chars().count().into()),
        (Unary::Size, Value::List(items)) => Value::Number(items.len().into()),
        (Unary::Lower, Value::Text(text)) => owned(text.to_ascii_lowercase()),
        (Unary::Upper, Value::Text(text)) => owned(text.to_ascii_uppercase()),
        (Unary::Trim, Value::Text(text)) => owned(text.trim().to_owned()),
        (Unary::ToText, Value::Text(text)) => Value::Text(text),
        (Unary::ToText, Value::Number(number)) => owned(number.normalize().to_string()),
        (Unary::ToText, Value::Address(address)) => owned(address.to_string()),
        (Unary::ToText, Value::Bool(truth)) => owned(truth.to_string()),
        (Unary::Matches(regex), Value::Text(text)) => {
            let as_sent = regex.is_match(&text);
            // An app may trim the text, so a result that trimming changes is unknown.
            if text.trim() == text || regex.is_match(text.trim()) == as_sent {
                Value::Bool(as_sent)
            } else {
                Value::Unknown
            }
        }
        (Unary::Without(regex), Value::Text(text)) => {
            owned(regex.replace_all(&text, "").into_owned())
        }
        (Unary::In(list), Value::Text(text)) => list.has_text(&text).into(),
        (Unary::In(list), Value::Address(address)) => Value::Bool(list.has_address(address)),
        _ => Value::Unknown,
    }
}

fn binary<'a>(operator: Binary, left: Value<'a>, right: Value<'a>) -> Value<'a> {
    match (operator, left, right) {
        (_, Value::Unknown, _) | (_, _, Value::Unknown) => Value::Unknown,
        (Binary::Equal, left, right) => equal(&left, &right).into(),
        (Binary::NotEqual, left, right) => equal(&left, &right).map(|same| !same).into(),
        (Binary::In, item, Value::List(items)) => {
            combine(true, items.iter().map(|other| equal(&item, other))).into()
        }
        (_, Value::Number(left), Value::Number(right)) => arithmetic(operator, left, right),
        (Binary::Add, Value::Text(left), Value::Text(right)) => Value::Text(left + right),
        (Binary::Add, Value::List(left), Value::List(right)) => {
            Value::List(left.iter().chain(&*right).cloned().collect())
        }
        (Binary::StartsWith, Value::Text(text), Value::Text(part)) => {
            compare_texts(&text, &part, |a, b| a.starts_with(b)).into()
        }
        (Binary::EndsWith, Value::Text(text), Value::Text(part)) => {
            compare_texts(&text, &part, |a, b| a.ends_with(b)).into()
        }
        (Binary::Contains, Value::Text(text), Value::Text(part)) => {
            compare_texts(&text, &part, |a, b| a.contains(b)).into()
        }
        _ => Value::Unknown,
    }
}

fn arithmetic(operator: Binary, left: Decimal, right: Decimal) -> Value<'static> {
    let number = |result: Option<Decimal>| result.map_or(Value::Unknown, Value::Number);
    match operator {
        Binary::Less => Value::Bool(left < right),
        Binary::LessOrEqual => Value::Bool(left <= right),
        Binary::Greater => Value::Bool(left > right),
        Binary::GreaterOrEqual => Value::Bool(left >= right),
        Binary::Add => number(left.checked_add(right)),
        Binary::Subtract => number(left.checked_sub(right)),
        Binary::Multiply => number(left.checked_mul(right)),
        Binary::Divide => number(left.checked_div(right)),
        Binary::Remainder => number(left.checked_rem(right)),
        _ => Value::Unknown,
    }
}

fn equal(left: &Value<'_>, right: &Value<'_>) -> Option<bool> {
    match (left, right) {
        (Value::Unknown, _) | (_, Value::Unknown) => None,
        (Value::Text(left), Value::Text(right)) => compare_texts(left, right, |a, b| a == b),
        _ => Some(left == right),
    }
}

/// An app may trim a text or ignore its case, so a test that passes only that way is unknown.
fn compare_texts(text: &str, other: &str, test: fn(&str, &str) -> bool) -> Option<bool> {
    let folded = || {
        let other_folded = fold(other);
        // A blank folds to nothing, which every text would contain.
        (other.is_empty() || !other_folded.is_empty()) && test(&fold(text), &other_folded)
    };
    if test(text, other) {
        return Some(true);
    }
    if folded() {
        return None;
    }
    Some(false)
}
