//! `sum`, `count`, `distinct` and `first_seen`.

use std::sync::Arc;
use std::time::Duration;

use cel::common::ast::{CallExpr, Expr as Cel, IdedExpr};

use super::check::{Checker, Type, Typed};
use super::{Expr, Inputs, Scope, Value, eval};
use crate::util::clock::{DAY, parse_duration};
use crate::util::crypto::stable_hash;

pub(super) const FUNCTIONS: [(&str, Measure); 4] = [
    ("sum", Measure::Sum),
    ("count", Measure::Count),
    ("distinct", Measure::Distinct),
    ("first_seen", Measure::FirstSeen),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Measure {
    Sum,
    Count,
    Distinct,
    FirstSeen,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Window {
    Last(Duration),
    SinceStepUp,
    Ever,
}

#[derive(Debug)]
pub(crate) struct Query {
    /// Names the series in the user's history, the same way in every release.
    pub(crate) key: u64,
    pub(crate) measure: Measure,
    pub(crate) window: Window,
}

/// A series that each sent request adds to.
#[derive(Debug)]
pub(crate) struct Tracked {
    pub(crate) key: u64,
    /// It keeps amounts to add up, rather than a set of values.
    pub(crate) is_total: bool,
    /// The shortest and the longest window that a rule asks for.
    pub(crate) windows: (Duration, Duration),
    value: Arc<Expr>,
}

impl Tracked {
    /// Gives every use of a series the windows of all its uses, so that no rule or route drops
    /// what another still needs.
    pub(in crate::policy) fn share_windows<'a>(all: impl Iterator<Item = &'a mut Self>) {
        let mut all: Vec<_> = all.collect();
        all.sort_by_key(|tracked| tracked.key);
        for uses in all.chunk_by_mut(|a, b| a.key == b.key) {
            let widest = uses
                .iter()
                .map(|it| it.windows)
                .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
            let Some(widest) = widest else { continue };
            for tracked in uses {
                tracked.windows = widest;
            }
        }
    }

    pub(crate) fn value<'a>(&'a self, inputs: &'a impl Inputs) -> Value<'a> {
        eval::evaluate(&self.value, inputs)
    }
}

impl Checker<'_> {
    pub(super) fn history(&mut self, node: &IdedExpr, call: &CallExpr, measure: Measure) -> Typed {
        let (argument, window) = match (measure, call.args.as_slice()) {
            (Measure::Count, [window]) => (None, Some(window)),
            (Measure::FirstSeen, [argument]) => (Some(argument), None),
            (Measure::Sum | Measure::Distinct | Measure::FirstSeen, [argument, window]) => {
                (Some(argument), Some(window))
            }
            _ => {
                let help = r#"write `sum(fields.amount, "24h")`, `count("1h")`, `distinct(fields.payee, "7d")` or `first_seen(fields.payee)`"#;
                return self.error(
                    node,
                    format!("`{}` has the wrong arguments", call.func_name),
                    help,
                );
            }
        };
        if self.in_history || !self.items.is_empty() {
            return self.error(
                node,
                "history cannot be asked for here",
                "move it out of the enclosing call",
            );
        }
        self.in_history = true;
        let value = match (argument, measure) {
            (None, _) => Expr::Number(1.into()),
            (Some(argument), Measure::Sum) => self.expect(argument, &Type::Number),
            (Some(argument), _) => self.single(argument),
        };
        self.in_history = false;
        let is_total = matches!(measure, Measure::Sum | Measure::Count);
        let window = window.map_or(Some(Window::Ever), |window| self.window(window, is_total));
        let Scope::Rule {
            action, tracked, ..
        } = &mut self.scope
        else {
            return self.error(
                node,
                "`where` cannot ask about history",
                "ask in a rule's `when`",
            );
        };
        let subject = argument.map(canonical_text).unwrap_or_default();
        let key = stable_hash(&[action.as_bytes(), &[u8::from(is_total)], subject.as_bytes()]);
        let value = Arc::new(value);
        let span = if let Some(Window::Last(span)) = window {
            span
        } else {
            DAY
        };
        tracked.push(Tracked {
            key,
            is_total,
            windows: (span, span),
            value: Arc::clone(&value),
        });
        let query = Query {
            key,
            measure,
            window: window.unwrap_or(Window::Ever),
        };
        (
            Expr::History(query, value),
            if measure == Measure::FirstSeen {
                Type::Bool
            } else {
                Type::Number
            },
        )
    }

    fn window(&mut self, node: &IdedExpr, is_total: bool) -> Option<Window> {
        let text = self.constant(node)?;
        match parse_duration(&text) {
            Ok(span) if (Duration::from_secs(1)..=DAY * 30).contains(&span) => {
                Some(Window::Last(span))
            }
            _ if text == "since_step_up" && is_total => Some(Window::SinceStepUp),
            _ => {
                let help = r#"a window runs from "1s" to "30d"; `sum` and `count` also take "since_step_up""#;
                self.error(node, format!("`{text}` is not a window"), help);
                None
            }
        }
    }
}

/// An expression without its spacing, so that reformatting a rule does not reset its total. It is
/// hashed into stored keys, so its output must not change.
fn canonical_text(node: &IdedExpr) -> String {
    let join = |nodes: &mut dyn Iterator<Item = &IdedExpr>| {
        nodes.map(canonical_text).collect::<Vec<_>>().join(",")
    };
    match &node.expr {
        Cel::Ident(name) => name.clone(),
        Cel::Select(select) => {
            format!(
                "{}{}{}",
                canonical_text(&select.operand),
                if select.test { '?' } else { '.' },
                select.field
            )
        }
        Cel::Call(call) => {
            format!(
                "{}({})",
                call.func_name,
                join(&mut call.target.as_deref().into_iter().chain(&call.args))
            )
        }
        Cel::List(list) => format!("[{}]", join(&mut list.elements.iter())),
        Cel::Comprehension(each) => format!(
            "each({})",
            join(&mut [&each.iter_range, &each.loop_step].into_iter())
        ),
        Cel::Literal(literal) => super::check::literal_text(literal).unwrap_or_default(),
        Cel::Map(_) | Cel::Struct(_) | Cel::Unspecified => String::new(),
    }
}
