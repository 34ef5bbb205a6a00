//! Answers a rule's questions under one reading of the request's fields.

use rust_decimal::Decimal;

use super::profile::Profile;
use super::{Case, RouteMatch, series};
use crate::inspect::field;
use crate::policy::expr::{Fact, Input, Inputs, Measure, Query, Value};
use crate::util::clock::{DAY, Time};

/// Past this many combinations, each field with several readings is taken as unknown instead.
const MAX_COMBINATIONS: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    case: &'a Case<'a>,
    matched: &'a RouteMatch<'a>,
    profile: &'a Profile,
    signals: u32,
    /// Picks one reading of each field, as the digits of a mixed-radix number.
    combination: Option<usize>,
}

impl<'a> Reading<'a> {
    /// Every way to read the fields together, the likeliest first.
    pub(super) fn all(
        case: &'a Case<'a>,
        matched: &'a RouteMatch<'a>,
        profile: &'a Profile,
        signals: u32,
    ) -> impl Iterator<Item = Self> {
        let count = matched.fields.iter().fold(1, |count: usize, field| {
            count.saturating_mul(field.readings.len())
        });
        let is_listable = count <= MAX_COMBINATIONS;
        let numbers = 0..if is_listable { count } else { 1 };
        numbers.map(move |number| Self {
            case,
            matched,
            profile,
            signals,
            combination: is_listable.then_some(number),
        })
    }

    fn field(&self, place: usize) -> Option<&'a field::Reading> {
        let readings = &self.matched.fields.get(place)?.readings;
        if let [only] = readings.as_slice() {
            return Some(only);
        }
        let below: usize = self
            .matched
            .fields
            .iter()
            .take(place)
            .map(|field| field.readings.len())
            .fold(1, usize::saturating_mul);
        readings.get(
            self.combination?
                .checked_div(below)?
                .checked_rem(readings.len())?,
        )
    }

    fn fact(&self, fact: Fact) -> Value<'a> {
        let Self { case, profile, .. } = *self;
        let text = |text: &'a str| Value::Text(text.into());
        let days = |since: Option<Time>| {
            Value::Number(
                since
                    .map_or(0, |since| case.now.since(since).as_secs() / DAY.as_secs())
                    .into(),
            )
        };
        let local = || {
            case.now
                .timestamp()
                .to_zoned_datetime(case.app.timezone.clone())
        };
        match fact {
            Fact::UserName => text(case.user),
            Fact::UserIsNew => Value::Bool(profile.is_new()),
            Fact::UserAgeDays => days(profile.since),
            Fact::UserRequests => Value::Number(profile.trusted.into()),
            Fact::UserConfirmedFraud => Value::Number(case.confirmed_fraud.into()),
            Fact::DeviceId => Value::Text(format!("{:016x}", case.device).into()),
            Fact::DeviceIsNew => Value::Bool(profile.device(case.device).is_none()),
            Fact::DeviceAgeDays => days(profile.device(case.device).map(|device| device.first)),
            Fact::DeviceBrowser => text(&case.agent.browser),
            Fact::DeviceSystem => text(&case.agent.system),
            Fact::NetworkAddress => Value::Address(case.address),
            Fact::NetworkAsn => Value::Number(case.place.asn.into()),
            Fact::NetworkIsNew => Value::Bool(!profile.knows_network(case.network())),
            Fact::NetworkIsAnonymous => Value::Bool(case.place.is_anonymous),
            Fact::PlaceCountry => text(&case.place.country),
            Fact::PlaceCity => text(&case.place.city),
            Fact::PlaceIsNewCountry => Value::Bool(
                case.country()
                    .is_some_and(|it| !profile.countries.contains(&it)),
            ),
            Fact::TimeHour => Value::Number(local().hour().into()),
            Fact::TimeWeekday => Value::Number(local().weekday().to_monday_one_offset().into()),
            Fact::Fired(signal) => Value::Bool(self.signals & signal.bit() != 0),
        }
    }
}

impl Inputs for Reading<'_> {
    fn input(&self, input: &Input) -> Value<'_> {
        match input {
            Input::Field(place) => match self.field(*place) {
                Some(field::Reading::Number(number)) => Value::Number(*number),
                Some(field::Reading::Text(text)) => Value::Text(text.into()),
                Some(field::Reading::Unknown) | None => Value::Unknown,
            },
            Input::HasField(place) => self
                .matched
                .fields
                .get(*place)
                .filter(|it| !it.may_be_hidden)
                .map(|it| !it.typed.is_empty())
                .into(),
            Input::Fact(fact) => self.fact(*fact),
            Input::Params(_) | Input::Headers(_) => Value::Unknown,
        }
    }

    fn history(&self, query: &Query, value: Value<'_>) -> Value<'static> {
        let (now, window) = (self.case.now, query.window);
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
