//! Supplies the values that a rule's expression reads.
//!
//! An ambiguous field, such as the amount `1,234`, has several readings. Rules are evaluated once
//! for each combination of them.

use rust_decimal::Decimal;

use super::profile::Profile;
use super::{RiskInput, RouteMatch, series};
use crate::inspect::field;
use crate::policy::expr::{Fact, Input, Inputs, Measure, Query, Value};
use crate::util::clock::{DAY, Time};

/// Past this many combinations, each field with several readings is taken as unknown instead.
const MAX_COMBINATIONS: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    risk_input: &'a RiskInput<'a>,
    matched: &'a RouteMatch<'a>,
    profile: &'a Profile,
    signals: u32,
    /// Picks one reading of each field, as the digits of a mixed-radix number.
    combination: Option<usize>,
}

impl<'a> Reading<'a> {
    /// Every way to read the fields together, the likeliest first.
    pub(super) fn all(
        risk_input: &'a RiskInput<'a>,
        matched: &'a RouteMatch<'a>,
        profile: &'a Profile,
        signals: u32,
    ) -> impl Iterator<Item = Self> {
        let count = matched.fields.iter().fold(1, |count: usize, field| {
            count.saturating_mul(field.readings.len())
        });
        let is_enumerable = count <= MAX_COMBINATIONS;
        let count = if is_enumerable { count } else { 1 };
        (0..count).map(move |number| Self {
            risk_input,
            matched,
            profile,
            signals,
            combination: is_enumerable.then_some(number),
        })
    }

    fn field(&self, index: usize) -> Option<&'a field::Reading> {
        let readings = &self.matched.fields.get(index)?.readings;
        if let [only] = readings.as_slice() {
            return Some(only);
        }
        let stride: usize = self
            .matched
            .fields
            .iter()
            .take(index)
            .map(|field| field.readings.len())
            .fold(1, usize::saturating_mul);
        let digit = self
            .combination?
            .checked_div(stride)?
            .checked_rem(readings.len())?;
        readings.get(digit)
    }

    fn fact(&self, fact: Fact) -> Value<'a> {
        let Self {
            risk_input,
            profile,
            ..
        } = *self;
        let text = |text: &'a str| Value::Text(text.into());
        let days = |since: Option<Time>| {
            let elapsed = since.map_or(0, |since| risk_input.now.since(since).as_secs());
            Value::Number((elapsed / DAY.as_secs()).into())
        };
        let local = || {
            risk_input
                .now
                .timestamp()
                .to_zoned_datetime(risk_input.app.timezone.clone())
        };
        match fact {
            Fact::UserName => text(risk_input.user),
            Fact::UserIsNew => Value::Bool(profile.is_new()),
            Fact::UserAgeDays => days(profile.since),
            Fact::UserRequests => Value::Number(profile.trusted.into()),
            Fact::UserConfirmedFraud => Value::Number(risk_input.confirmed_fraud.into()),
            Fact::DeviceId => Value::Text(format!("{:016x}", risk_input.device).into()),
            Fact::DeviceIsNew => Value::Bool(profile.device(risk_input.device).is_none()),
            Fact::DeviceAgeDays => {
                days(profile.device(risk_input.device).map(|device| device.first))
            }
            Fact::DeviceBrowser => text(&risk_input.agent.browser),
            Fact::DeviceSystem => text(&risk_input.agent.system),
            Fact::NetworkAddress => Value::Address(risk_input.address),
            Fact::NetworkAsn => Value::Number(risk_input.place.asn.into()),
            Fact::NetworkIsNew => Value::Bool(!profile.knows_network(risk_input.network())),
            Fact::NetworkIsAnonymous => Value::Bool(risk_input.place.is_anonymous),
            Fact::PlaceCountry => text(&risk_input.place.country),
            Fact::PlaceCity => text(&risk_input.place.city),
            Fact::PlaceIsNewCountry => Value::Bool(
                risk_input
                    .country()
                    .is_some_and(|it| !profile.countries.contains(&it)),
            ),
            Fact::TimeHour => Value::Number(local().hour().into()),
            Fact::TimeWeekday => Value::Number(local().weekday().to_monday_one_offset().into()),
            Fact::Credential(kind) => Value::Bool(risk_input.credentials.has(kind)),
            Fact::Fired(signal) => Value::Bool(self.signals & signal.bit() != 0),
        }
    }
}

impl Inputs for Reading<'_> {
    fn input(&self, input: &Input) -> Value<'_> {
        match input {
            Input::Field(index) => match self.field(*index) {
                Some(field::Reading::Number(number)) => Value::Number(*number),
                Some(field::Reading::Text(text)) => Value::Text(text.into()),
                Some(field::Reading::Unknown) | None => Value::Unknown,
            },
            Input::HasField(index) => self
                .matched
                .fields
                .get(*index)
                .filter(|it| !it.may_be_hidden)
                .map(|it| !it.typed.is_empty())
                .into(),
            Input::Fact(fact) => self.fact(*fact),
            Input::Params(_)
            | Input::Query(_)
            | Input::Headers(_)
            | Input::Paths
            | Input::Methods => Value::Unknown,
        }
    }

    fn history(&self, query: &Query, value: Value<'_>) -> Value<'static> {
        let now = self.risk_input.now;
        let window = query.window;
        let number = |number: Option<Decimal>| number.map_or(Value::Unknown, Value::Number);
        match (query.measure, &value) {
            (Measure::Sum | Measure::Count, Value::Number(own)) => {
                let past = self
                    .profile
                    .total(query.key)
                    .map_or(Some(Decimal::ZERO), |total| total.within(window, now));
                number(past.and_then(|past| past.checked_add(*own)))
            }
            (Measure::Sum | Measure::Count, _) => Value::Unknown,
            (Measure::FirstSeen | Measure::Distinct, _) => {
                let Some(id) = series::identify(&value) else {
                    return Value::Unknown;
                };
                let seen = self.profile.seen(query.key);
                let is_new = !seen.is_some_and(|seen| seen.has(id, window, now));
                if query.measure == Measure::FirstSeen {
                    return Value::Bool(is_new);
                }
                let past = seen.map_or(Some(0), |seen| seen.count(window, now));
                number(past.map(|past| (past + usize::from(is_new)).into()))
            }
        }
    }
}
