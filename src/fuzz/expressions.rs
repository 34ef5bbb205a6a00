//! The input is a condition. Its negation gives the opposite, and a result that is certain while
//! some inputs are unknown stays the same whatever they turn out to be.

use std::net::IpAddr;

use rust_decimal::Decimal;

use super::policy::compile;
use crate::policy::App;
use crate::policy::expr::{Condition, Fact, Input, Inputs, Query, Value};

const HEAD: &str = r#"version: 1
app: a
public_url: http://a.test
upstream: http://127.0.0.1:1
identity: { header: X-User }
lists: { names: [ann, Bob], office: [10.0.0.0/8] }
routes:
  - action: pay
    match: POST /pay
    fields: { amount: { type: amount }, to: { type: text } }
"#;
const TEXTS: [&str; 4] = ["ann", " BOB", "", "é1"];
const NUMBERS: [Decimal; 4] = [
    Decimal::ZERO,
    Decimal::ONE_THOUSAND,
    Decimal::MAX,
    Decimal::NEGATIVE_ONE,
];

pub(super) fn check(input: &[u8]) -> Option<()> {
    let text = std::str::from_utf8(input).ok()?;
    let plain_app = app_with(text)?;
    let negated_app = app_with(&format!("!({text}\n)"))?;
    let plain = condition(&plain_app);
    let negated = condition(&negated_app);
    for hidden in 0..16 {
        let doubtful = plain.holds(&FakeInputs { values: 0, hidden });
        assert_eq!(
            negated.holds(&FakeInputs { values: 0, hidden }),
            doubtful.map(|truth| !truth),
            "`!({text})`"
        );
        for values in (0..256).step_by(17).map(|values| values & spread(hidden)) {
            let known = plain.holds(&FakeInputs { values, hidden: 0 });
            assert!(
                doubtful.is_none() || known.is_none() || known == doubtful,
                "`{text}` was sure too soon"
            );
        }
    }
    Some(())
}

/// Only `where` reads the request, and only `when` reads anything else.
fn app_with(text: &str) -> Option<App> {
    let quoted = serde_json::to_string(text).unwrap();
    let rule = |when: &str| format!("    rules: [{{ name: r, then: deny, when: {when} }}]\n");
    if ["params", "query", "headers", "paths", "methods"]
        .iter()
        .any(|name| text.contains(name))
    {
        compile(&format!(
            "{HEAD}    where: {quoted}\n{}",
            rule("fields.amount > 1")
        ))
    } else {
        compile(&format!("{HEAD}{}", rule(&quoted)))
    }
}

fn condition(app: &App) -> &Condition {
    app.routes[0]
        .selector
        .condition
        .as_ref()
        .unwrap_or(&app.routes[0].rules[0].when)
}

/// Inputs fall into four groups. Each has a bit of `hidden`, and two bits of `values`.
struct FakeInputs {
    values: usize,
    hidden: usize,
}

/// The bits of `values` that belong to hidden groups.
fn spread(hidden: usize) -> usize {
    (0..4)
        .filter(|group| hidden >> group & 1 == 1)
        .map(|group| 3 << (2 * group))
        .sum()
}

impl FakeInputs {
    fn pick(&self, group: usize, value: impl Fn(usize) -> Value<'static>) -> Value<'static> {
        if self.hidden >> group & 1 == 1 {
            Value::Unknown
        } else {
            value(self.values >> (2 * group) & 3)
        }
    }
}

impl Inputs for FakeInputs {
    fn input(&self, input: &Input) -> Value<'_> {
        let text = |at: usize| Value::Text(TEXTS[at].into());
        let number = |at: usize| Value::Number(NUMBERS[at]);
        match input {
            Input::Field(0) => self.pick(0, number),
            Input::Field(_) => self.pick(1, text),
            Input::Params(_) | Input::Methods => {
                self.pick(0, |count| Value::List((0..count).map(text).collect()))
            }
            Input::Query(_) | Input::Headers(_) | Input::Paths => {
                self.pick(1, |first| Value::List((first..4).map(text).collect()))
            }
            Input::Fact(Fact::UserName | Fact::PlaceCountry | Fact::PlaceCity) => {
                self.pick(2, text)
            }
            Input::Fact(Fact::UserAgeDays | Fact::TimeHour | Fact::NetworkAsn) => {
                self.pick(2, number)
            }
            Input::Fact(Fact::NetworkAddress) => {
                self.pick(2, |at| Value::Address(IpAddr::from([9 + at as u8; 4])))
            }
            Input::Fact(_) | Input::HasField(_) => self.pick(3, |at| Value::Bool(at & 1 == 1)),
        }
    }

    fn history(&self, _: &Query, _: Value<'_>) -> Value<'static> {
        self.pick(3, |at| Value::Number(NUMBERS[at]))
    }
}
