//! Policies that grow in one direction each.

use crate::it::support::HEAD;
use crate::requests::each;

/// What grows, its largest size, and the policy of a size.
type Input = (&'static str, usize, fn(usize) -> String);

pub(crate) const ALL: [Input; 5] = [
    ("policy: routes", 10_000, routes),
    ("policy: rules of one route", 10_000, |n| {
        let rules = each(n, |i| {
            format!(
                "\n      - {{ name: r{i}, when: 'count(\"{}s\") > {i}', score: 1 }}",
                i + 1
            )
        });
        format!("{HEAD}routes:\n  - action: a\n    match: POST /a\n    rules:{rules}")
    }),
    ("policy: list items, a line each", 300_000, |n| {
        routes(1) + "\nlists:\n  a:" + &each(n, |i| format!("\n  - \u{e4}{i}"))
    }),
    ("policy: list items on one line", 300_000, |n| {
        routes(1) + "\nlists:\n  a: [" + &each(n, |i| format!("\u{e4}{i},")) + "]"
    }),
    ("policy: aliases", 30_000, |n| {
        let merged = each(n, |i| {
            format!("\n  - {{ <<: *first, action: a{i}, match: POST /a{i} }}")
        });
        format!("{HEAD}routes:\n  - &first {{ action: a, match: POST /a, at_least: high }}{merged}")
    }),
];

pub(crate) fn routes(count: usize) -> String {
    let rest = "fields: { amount: { type: amount } }, rules: [{ name: r, when: fields.amount > 9, score: 75 }]";
    format!("{HEAD}routes:")
        + &each(count, |i| {
            format!("\n  - {{ action: a{i}, match: POST /a{i}, {rest} }}")
        })
}
