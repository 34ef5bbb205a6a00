//! Scoring under a made-up clock.

mod rules;
mod signals;
mod travel;

use super::*;
use crate::domain::place::Position;
use crate::inspect::field::Typed;
use crate::util::clock::MINUTE;

/// One user's history, and the circumstances of their next request.
struct User {
    app: App,
    profile: Profile,
    now: Time,
    session: u64,
    device: u64,
    address: IpAddr,
    place: Place,
    agent: Agent,
    fresh: Option<Fresh>,
    engine_verdicts: Vec<EngineVerdict>,
    population: Population,
}

/// A decision, free of its policy's lifetime.
#[derive(Debug)]
struct Scored {
    outcome: Outcome,
    score: i32,
    tier: Option<String>,
    flag: Flag,
    reasons: Vec<Reason>,
}

impl Scored {
    fn names(&self) -> Vec<&str> {
        self.reasons
            .iter()
            .map(|reason| reason.name.as_str())
            .collect()
    }
}

impl User {
    /// `signals` and `rules` go between the braces and the brackets of their keys.
    fn new(signals: &str, rules: &str) -> Self {
        let policy = format!(
            "version: 1
app: bank
public_url: http://app.test
upstream: http://127.0.0.1:3000
identity: {{ header: X-User }}
timezone: Asia/Tokyo
lists: {{ payees: [Acme], office: [192.0.2.0/28] }}
tiers:
  medium: {{ score: 60, verify: [totp], fresh_for: 60m }}
  high: {{ score: 75, verify: [totp], fresh_for: 10m }}
signals: {{ {signals} }}
routes:
  - action: pay
    match: POST /pay
    fields: {{ amount: {{ type: amount }}, to: {{ type: text }} }}
    rules: [{rules}]"
        );
        Self {
            app: App::from_text(&policy).unwrap(),
            profile: Profile::default(),
            now: "2026-01-05T00:30:00Z".parse().unwrap(),
            session: 1,
            device: 1,
            address: [192, 0, 2, 1].into(),
            place: Place::default(),
            agent: Agent::default(),
            fresh: None,
            engine_verdicts: Vec::new(),
            population: Population::default(),
        }
    }

    fn wait(&mut self, time: Duration) -> &mut Self {
        self.now = self.now + time;
        self
    }

    /// Moves to a network of its own, `km` east along the equator, known to within 50 km.
    fn go(&mut self, country: &str, km: u32) -> &mut Self {
        let position = Position {
            latitude: 0.0,
            longitude: km as f32 / 111.195,
            radius_km: 50,
        };
        let (country, city) = (country.to_owned(), format!("Town {km}"));
        self.place = Place {
            country,
            city,
            position: Some(position),
            asn: km + 1,
            ..Place::default()
        };
        self
    }

    fn pay(&mut self, amount: &str) -> Scored {
        self.pay_to(amount, "bo")
    }

    fn pay_to(&mut self, amount: &str, to: &str) -> Scored {
        self.with_case([amount, to], |input, profile| {
            let Decision {
                outcome,
                score,
                tier,
                flag,
                reasons,
                ..
            } = decide(input, profile).unwrap().0;
            Scored {
                outcome,
                score,
                tier: tier.map(|tier| tier.name.clone()),
                flag,
                reasons,
            }
        })
    }

    /// The release of a payment that was verified.
    fn release(&mut self, amount: &str) {
        self.with_case([amount, "bo"], |input, profile| {
            let approval = Approval {
                by_owner: true,
                by_analyst: false,
            };
            assert!(matches!(
                recheck(input, profile, approval),
                Rechecked::Passed(_)
            ))
        });
    }

    fn fires(&mut self) -> bool {
        !self.pay("10").reasons.is_empty()
    }

    fn with_case<T>(
        &mut self,
        texts: [&str; 2],
        work: impl FnOnce(&RiskInput<'_>, &mut Profile) -> T,
    ) -> T {
        let route = &self.app.routes[0];
        let fields = route
            .fields
            .iter()
            .zip(texts)
            .map(|(field, text)| field.value([Typed::text(text)]));
        let input = RiskInput {
            credentials: Default::default(),
            app: &self.app,
            matches: &[RouteMatch {
                route,
                fields: fields.collect(),
            }],
            now: self.now,
            user: "ann",
            session: self.session,
            device: self.device,
            address: self.address,
            place: &self.place,
            agent: &self.agent,
            confirmed_fraud: 0,
            fresh: self.fresh,
            engine_verdicts: &self.engine_verdicts,
            population: &self.population,
        };
        work(&input, &mut self.profile)
    }
}

#[test]
fn points_add_up_within_bounds_and_reach_the_highest_tier() {
    for (points, score, tier) in [
        ([30, 29], 59, None),
        ([30, 30], 60, Some("medium")),
        ([80, -6], 74, Some("medium")),
        ([80, -5], 75, Some("high")),
        ([80, 80], 100, Some("high")),
        ([10, -80], 0, None),
    ] {
        let [a, b] = points;
        let rules = format!(
            "{{ name: a, when: 'true', score: {a} }}, {{ name: b, when: 'true', score: {b} }}"
        );
        let scored = User::new("", &rules).pay("1");
        assert_eq!((scored.score, scored.tier.as_deref()), (score, tier));
        assert_eq!(
            scored.outcome,
            if tier.is_some() {
                Outcome::StepUp
            } else {
                Outcome::Allow
            }
        );
    }
}

#[test]
fn a_rule_in_doubt_counts_only_against_the_request() {
    let mut user = User::new(
        "",
        "{ name: large, when: fields.amount > 100, score: 75 }, { name: small, when: fields.amount < 10, score: -50 }",
    );
    let scored = user.pay("lots");
    assert_eq!(
        (scored.names(), scored.reasons[0].doubted),
        (vec!["large"], true)
    );
    assert_eq!(user.pay("5.000").names(), ["large"]);
    assert_eq!(user.pay("5").names(), ["small"]);
}

#[test]
fn freshness_lasts_for_the_tier_that_is_needed_and_never_beats_a_review() {
    let rules = "{ name: any, when: 'true', score: 60 }, { name: large, when: fields.amount > 100, score: 15 },
      { name: huge, when: fields.amount > 1000, then: review }";
    let mut user = User::new("", rules);
    let mut outcome = |tier, minutes, amount| {
        user.fresh = Some(Fresh {
            tier,
            age: MINUTE * minutes,
            signals: 0,
        });
        user.pay(amount).outcome
    };
    assert_eq!(
        [outcome(75, 9, "500"), outcome(75, 10, "500")],
        [Outcome::Fresh, Outcome::StepUp]
    );
    assert_eq!(
        [outcome(75, 59, "5"), outcome(75, 60, "5")],
        [Outcome::Fresh, Outcome::StepUp]
    );
    assert_eq!(
        [outcome(60, 0, "500"), outcome(75, 0, "5000")],
        [Outcome::StepUp, Outcome::Review]
    );
}

#[test]
fn advice_can_only_make_an_outcome_stricter_than_its_floor() {
    let mut user = User::new(
        "",
        "{ name: barred, when: fields.amount > 100, then: deny }",
    );
    user.engine_verdicts = vec![EngineVerdict {
        name: "engine".into(),
        at_least: Some(Outcome::StepUp),
        ..EngineVerdict::default()
    }];
    let scored = user.pay("5");
    assert_eq!(
        (scored.outcome, scored.tier.as_deref()),
        (Outcome::StepUp, Some("medium"))
    );
    assert_eq!(user.pay("500").outcome, Outcome::Deny);
}

#[test]
fn a_profile_stays_bounded_and_reads_back_as_it_was() {
    let mut user = User::new(
        "impossible_travel: { score: 0 }, rapid_fire: { score: 0 }, spending_spike: { score: 0 }, unfamiliar: { score: 0 }",
        r#"{ name: a, when: 'sum(fields.amount, "30d") < 0 || first_seen(fields.to)', score: 1 }"#,
    );
    let mut sizes = Vec::new();
    for number in 0..3000 {
        (user.device, user.session) = (number.into(), number.into());
        user.wait(MINUTE * 7)
            .go("GB", number)
            .pay_to("12.34", &number.to_string());
        sizes.extend((number % 1000 == 999).then(|| user.profile.encode().len()));
    }
    assert!(sizes[2] < sizes[0] + 512 && sizes[2] < 10_000, "{sizes:?}");
    assert_eq!(
        Profile::decode(&user.profile.encode()).unwrap(),
        user.profile
    );
    assert!(Profile::decode(&user.profile.encode()[..100]).is_err());
}
