//! One request of a case. Who sends it, and from where, carries over from the one before.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderName, HeaderValue};

use super::expect::Expect;
use crate::cli::backtest::event::{self, Event, UserBehaviour};
use crate::cli::backtest::{events, request};
use crate::domain::place::{Place, Position};
use crate::domain::risk::agent::Agent;
use crate::inspect::field::Typed;
use crate::policy::App;
use crate::policy::identity::CredentialKind;
use crate::policy::item::{Item, Section};
use crate::providers::geoip::Atlas;
use crate::util::clock::{MINUTE, Time};

/// Monday 5 January 2026, at noon UTC, so that a case is the same whenever it runs.
const START: Time = Time(1_767_614_400_000);
const KEYS: [&str; 16] = [
    "action",
    "request",
    "headers",
    "fields",
    "time",
    "after",
    "repeat",
    "user",
    "credential",
    "ip",
    "place",
    "device",
    "user_agent",
    "step_up",
    "wrong_password",
    "expect",
];

pub(super) struct Step<'a> {
    pub(super) event: Event,
    pub(super) head: Option<Parts>,
    pub(super) repeat: u32,
    /// Between repeats.
    pub(super) gap: Duration,
    pub(super) expect: Option<Expect<'a>>,
}

/// Reads a case's steps in order, carrying the time and the sender from one to the next.
pub(super) struct StepReader<'a> {
    app: &'a App,
    atlas: &'a Atlas,
    last: Event,
    has_begun: bool,
    device: Option<String>,
}

impl<'a> StepReader<'a> {
    pub(super) fn new(app: &'a App, atlas: &'a Atlas) -> Self {
        Self {
            app,
            atlas,
            last: Event::synthetic(START),
            has_begun: false,
            device: None,
        }
    }

    pub(super) fn step<'i>(&mut self, item: Item<'i>) -> Option<Step<'i>> {
        let section = item.section(&KEYS)?;
        let gap = section.or("after", MINUTE, Item::duration);
        let repeat = section.or("repeat", 1, |item| item.number(1..=10_000));
        self.read_time(&section, gap);
        self.read_sender(&section);
        let behaviours = [
            ("pass", UserBehaviour::Passes),
            ("fail", UserBehaviour::Fails),
            ("skip", UserBehaviour::Abandons),
        ];
        let behaviour = match section.or("wrong_password", false, Item::flag) {
            true => UserBehaviour::WrongPassword,
            false => section.or("step_up", UserBehaviour::Passes, |item| {
                item.choice(&behaviours)
            }),
        };
        let action = section.optional("action", |item| {
            item.parse(|name| event::action(&[self.app], name))
        });
        let fields = section
            .entries("fields")
            .into_iter()
            .filter_map(|(name, item)| {
                if let Some(Err(help)) =
                    action.map(|action| request::declared(self.app, action, name))
                {
                    return item
                        .key()
                        .error(format!("this action has no field `{name}`"), help);
                }
                Some((name.into(), Typed::text(item.literal()?)))
            });
        let fields = fields.collect();
        let action = action.unwrap_or_default().into();
        let event = Event {
            action,
            fields,
            behaviour,
            ..self.last.clone()
        };
        self.last.time = event.time + gap.saturating_mul(repeat - 1);
        let head = head(&section);
        let expect = section.optional("expect", Expect::read);
        let is_one = section.get("action").is_some() != section.get("request").is_some();
        item.require(
            is_one,
            "this needs either `action` or `request`",
            "write `action: transfer`, or `request: POST /transfer`",
        )?;
        Some(Step {
            event,
            head,
            repeat,
            gap,
            expect,
        })
    }

    fn read_time(&mut self, section: &Section<'_>, gap: Duration) {
        let before = self.last.time;
        let has_begun = self.has_begun;
        self.has_begun = true;
        let default = if has_begun { before + gap } else { before };
        self.last.time = section.or("time", default, |item| {
            let time: Time = item.parse(str::parse)?;
            let help = format!("that one is at {before}");
            item.require(
                !has_begun || time >= before,
                "this is before the request above",
                help,
            )?;
            Some(time)
        });
    }

    fn read_sender(&mut self, section: &Section<'_>) {
        let last = &mut self.last;
        let user = |name: &str| {
            self.app
                .identity
                .canonical(name)
                .ok_or("a name has 1 to 256 bytes")
        };
        if let Some(user) = section.optional("user", |item| item.parse(user)) {
            last.user = user.into();
        }
        let kind = |item: Item<'_>| item.choice(&CredentialKind::NAMES);
        if let Some(kinds) = section.optional("credential", |item| item.non_empty_list(kind)) {
            last.credentials = kinds.into_iter().collect();
        }
        if let Some(address) = section.optional("ip", |item| item.parse(events::address)) {
            last.address = address;
            last.place = Arc::new(self.atlas.locate(address));
        }
        if let Some(place) = section.optional("place", place) {
            // One address is not in two places, and a known network would excuse the move.
            if section.get("ip").is_none() {
                let [.., a, b] =
                    crate::util::crypto::stable_hash(&[place.name().as_bytes()]).to_be_bytes();
                last.address = [10, a, b, 1].into();
            }
            last.place = Arc::new(place);
        }
        if let Some(text) = section.optional("user_agent", Item::literal) {
            last.agent = Arc::new(Agent::parse(text, ""));
        }
        self.device = section
            .optional("device", Item::text)
            .or(self.device.take());
        last.device = event::identify(self.device.as_deref(), &last.agent);
    }
}

fn head(section: &Section<'_>) -> Option<Parts> {
    let Some(request) = section.get("request") else {
        return section.get("headers")?.error(
            "only a `request` has headers",
            "write `request:` in place of `action:`",
        );
    };
    let mut head = request.parse(request::head)?;
    for (_, item) in section.entries("headers") {
        head.headers.append(
            item.key().parse(str::parse::<HeaderName>)?,
            item.parse(str::parse::<HeaderValue>)?,
        );
    }
    Some(head)
}

fn place(item: Item<'_>) -> Option<Place> {
    let section = item.section(&[
        "country",
        "city",
        "latitude",
        "longitude",
        "asn",
        "anonymous",
    ])?;
    let country = |text: &str| {
        let is_code = text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
        is_code
            .then(|| text.to_ascii_uppercase())
            .ok_or("expected a code such as GB")
    };
    let position = section
        .get("latitude")
        .or(section.get("longitude"))
        .and_then(|_| {
            let degrees = |key, most: f32| section.required(key, |item| item.number(-most..=most));
            Some(Position {
                latitude: degrees("latitude", 90.0)?,
                longitude: degrees("longitude", 180.0)?,
                radius_km: 0,
            })
        });
    Some(Place {
        country: section
            .optional("country", |item| item.parse(country))
            .unwrap_or_default(),
        city: section.optional("city", Item::text).unwrap_or_default(),
        position,
        asn: section.or("asn", 0, |item| item.number(0..=u32::MAX)),
        is_anonymous: section.or("anonymous", false, Item::flag),
    })
}
