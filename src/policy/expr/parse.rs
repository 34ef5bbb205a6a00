//! Parses CEL text, within the limits on its length and depth.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cel::common::ast::{Expr as Cel, IdedExpr, SourceInfo};

use crate::policy::diagnostic::Diagnostic;
use crate::policy::limits;

pub(super) fn parse(text: &str) -> Result<(IdedExpr, SourceInfo), Diagnostic> {
    let whole = |message: String, help| Diagnostic::new(0..text.len(), message, help);
    let max_length = limits::current().max_expression_bytes;
    let max_depth = limits::current().max_expression_depth;
    if text.len() > max_length {
        return Err(whole(
            format!("this expression is longer than {max_length} bytes (--max-expression-bytes)"),
            "split it into rules, or use a named list",
        ));
    }
    let help = "conditions are CEL: compare with `==`, join with `&&` and `||`, and quote texts";
    let parser = cel::parser::Parser::new().max_recursion_depth(max_depth as u16);
    let too_deep = || {
        let message = format!(
            "this expression does not parse within {max_depth} levels (--max-expression-depth)"
        );
        whole(message, "split it into rules")
    };
    match catch_unwind(AssertUnwindSafe(|| parser.parse_with_source_info(text))) {
        Ok(Ok(parsed)) if is_deeper(&parsed.0, max_depth) => Err(too_deep()),
        Ok(Ok(parsed)) => Ok(parsed),
        Ok(Err(errors))
            if errors
                .errors
                .iter()
                .any(|it| it.msg.to_lowercase().contains("recursion")) =>
        {
            Err(too_deep())
        }
        Ok(Err(errors)) => {
            let (cause, column) = errors.errors.first().map_or(("", 0), |it| {
                (&it.msg, if it.pos.0 == 1 { it.pos.1 - 1 } else { 0 })
            });
            let at = text
                .char_indices()
                .nth(column.try_into().unwrap_or(0))
                .map_or(text.len(), |(at, _)| at);
            let cause = cause
                .trim_start_matches("Syntax error: ")
                .split(" expecting ")
                .next()
                .unwrap_or_default();
            Err(Diagnostic::new(
                at..at + 1,
                format!("this expression does not parse: {cause}"),
                help,
            ))
        }
        Err(_) => Err(whole("this expression does not parse".to_owned(), help)),
    }
}

/// The parser counts brackets, but `a + b + c` and `a.trim().trim()` nest without them.
fn is_deeper(node: &IdedExpr, levels: usize) -> bool {
    let Some(left) = levels.checked_sub(1) else {
        return true;
    };
    match &node.expr {
        Cel::Call(call) => call
            .target
            .as_deref()
            .into_iter()
            .chain(&call.args)
            .any(|it| is_deeper(it, left)),
        Cel::List(list) => list.elements.iter().any(|it| is_deeper(it, left)),
        Cel::Comprehension(each) => {
            is_deeper(&each.iter_range, left) || is_deeper(&each.loop_step, left)
        }
        Cel::Select(select) => is_deeper(&select.operand, left),
        Cel::Ident(_) | Cel::Literal(_) | Cel::Map(_) | Cel::Struct(_) | Cel::Unspecified => false,
    }
}
