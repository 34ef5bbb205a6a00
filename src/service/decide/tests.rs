//! Deciding, with no gateway and no store but memory.

use futures_util::future::{LocalBoxFuture, join_all};

use super::*;
use crate::domain::risk::unfamiliar::Population;
use crate::domain::token::device::Device;
use crate::domain::token::freshness::Freshness;
use crate::inspect::field::Typed;
use crate::service::identity::Caller;
use crate::util::clock::MINUTE;

const NOW: Time = Time(1_800_000_000_000);

/// `settings` are further keys of the one route.
fn app(settings: &str) -> Arc<App> {
    let policy = format!(
        r#"version: 1
app: bank
public_url: http://app.test
upstream: http://127.0.0.1:3000
identity: {{ header: X-User }}
tiers: {{ high: {{ score: 75, verify: [totp], fresh_for: 10m }} }}
routes:
  - action: pay
    match: POST /pay
    fields: {{ amount: {{ type: amount }}, to: {{ type: text }} }}
    rules:
      - {{ name: large, when: fields.amount >= 1000, score: 75 }}
      - {{ name: daily, when: 'sum(fields.amount, "24h") > 2500', then: deny }}
      - {{ name: barred, when: 'fields.to.endsWith("barred")', then: deny }}
    {settings}
"#
    );
    Arc::new(App::from_text(&policy).unwrap())
}

fn facts() -> RequestFacts {
    let address = [127, 0, 0, 1].into();
    RequestFacts::new(
        NOW,
        Caller::named("ann", 1),
        Device(1),
        address,
        Arc::default(),
        Arc::default(),
    )
}

fn payment<'a>(app: &'a App, amount: u32, to: &str) -> [RouteMatch<'a>; 1] {
    let route = &app.routes[0];
    let texts = [amount.to_string(), to.to_owned()];
    let fields = route
        .fields
        .iter()
        .zip(texts)
        .map(|(field, text)| field.value([Typed::text(text)]));
    [RouteMatch {
        route,
        fields: fields.collect(),
    }]
}

async fn pay(
    decider: &Decider,
    app: &Arc<App>,
    facts: &RequestFacts,
    amount: u32,
    to: &str,
) -> &'static str {
    match decider.decide(app, facts, &payment(app, amount, to)).await {
        Ok(Verdict::Forward(..)) => "forward",
        Ok(Verdict::Hold(_)) => "hold",
        Ok(Verdict::Deny(_)) => "deny",
        Err(_) => "error",
    }
}

#[tokio::test]
async fn a_request_is_forwarded_held_or_denied() {
    let (decider, app) = (Decider::offline(), app(""));
    assert_eq!(pay(&decider, &app, &facts(), 10, "bob").await, "forward");
    assert_eq!(pay(&decider, &app, &facts(), 1000, "bob").await, "hold");
    assert_eq!(pay(&decider, &app, &facts(), 10, "barred").await, "deny");
}

#[tokio::test]
async fn shadow_mode_forwards_and_keeps_the_outcome() {
    let (decider, app, facts) = (Decider::offline(), app("mode: shadow"), facts());
    let matches = payment(&app, 10, "barred");
    let verdict = decider.decide(&app, &facts, &matches).await.unwrap();
    assert!(matches!(
        verdict,
        Verdict::Forward(
            Decision {
                outcome: Outcome::Deny,
                ..
            },
            _
        )
    ));
}

#[tokio::test]
async fn a_verification_counts_while_it_is_fresh_and_never_for_an_anonymous_caller() {
    let (decider, app) = (Decider::offline(), app(""));
    let verified = |age| RequestFacts {
        verification: Some(Freshness {
            verification: String::new(),
            time: NOW - age,
            tier: "high".to_owned(),
            signals: 0,
            amr: Vec::new(),
            last_revocation: None,
        }),
        ..facts()
    };
    assert_eq!(
        pay(&decider, &app, &verified(MINUTE * 11), 1000, "bob").await,
        "hold"
    );
    let anonymous = RequestFacts {
        is_anonymous: true,
        ..verified(MINUTE)
    };
    assert_eq!(pay(&decider, &app, &anonymous, 1000, "bob").await, "hold");
    assert_eq!(
        pay(&decider, &app, &verified(MINUTE), 1000, "bob").await,
        "forward"
    );
}

#[tokio::test]
async fn a_second_look_counts_a_request_until_it_is_refunded() {
    let (decider, app, facts) = (Decider::offline(), app(""), facts());
    let matches = payment(&app, 2000, "bob");
    let approval = Approval {
        by_owner: true,
        by_analyst: false,
    };
    let Ok(Recheck::Send(counted)) = decider.recheck(&app, &facts, &matches, approval).await else {
        panic!("stopped")
    };
    assert!(matches!(
        decider.recheck(&app, &facts, &matches, approval).await,
        Ok(Recheck::Deny(_))
    ));
    decider.refund(counted).await;
    assert!(matches!(
        decider.recheck(&app, &facts, &matches, approval).await,
        Ok(Recheck::Send(_))
    ));
}

#[tokio::test]
async fn a_preview_counts_nothing() {
    let (decider, app, facts) = (Decider::offline(), app(""), facts());
    let matches = payment(&app, 900, "bob");
    for _ in 0..5 {
        assert!(
            decider
                .preview(&app, &facts, &matches)
                .await
                .unwrap()
                .unwrap()
                .passes()
        );
    }
}

#[tokio::test]
async fn long_texts_get_the_same_verdicts_and_cannot_slip_under_a_limit_together() {
    let decider = Decider::new(Arc::new(MemoryHistory::default()), Arc::default());
    let (app, facts, long) = (app(""), facts(), "ä".repeat(4000));
    assert_eq!(
        pay(&decider, &app, &facts, 10, &format!("{long}barred")).await,
        "deny"
    );
    assert_eq!(pay(&decider, &app, &facts, 1000, &long).await, "hold");
    let payees = [long.as_str(), "bob"].into_iter().cycle().take(6);
    let verdicts = join_all(payees.map(|to| pay(&decider, &app, &facts, 600, to))).await;
    assert_eq!(
        verdicts
            .iter()
            .filter(|verdict| **verdict == "forward")
            .count(),
        4,
        "{verdicts:?}"
    );
}

struct Failing(StoreError, Population);

impl History for Failing {
    fn apply<'a>(
        &'a self,
        _: Key,
        _: &'a mut dyn FnMut(&mut Profile) -> bool,
    ) -> LocalBoxFuture<'a, Result<(), StoreError>> {
        Box::pin(async { Err(self.0.clone()) })
    }

    fn population(&self) -> &Population {
        &self.1
    }

    fn maintain(&self, _: bool) -> LocalBoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async { Ok(()) })
    }
}

#[tokio::test]
async fn rules_alone_decide_in_an_outage_if_the_route_says_so_and_never_under_overload() {
    let failing = |error| {
        Decider::new(
            Arc::new(Failing(error, Population::default())),
            Arc::default(),
        )
    };
    let (down, overloaded) = (
        failing(StoreError::Unavailable(String::new())),
        failing(StoreError::Busy),
    );
    let (strict, lenient) = (app(""), app("on_outage: rules"));
    assert_eq!(pay(&down, &strict, &facts(), 10, "bob").await, "error");
    assert_eq!(pay(&down, &lenient, &facts(), 10, "bob").await, "forward");
    assert_eq!(pay(&down, &lenient, &facts(), 1000, "bob").await, "hold");
    assert_eq!(
        pay(&overloaded, &lenient, &facts(), 10, "bob").await,
        "error"
    );
}
