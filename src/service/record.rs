//! Writes decisions to the decision log, and tells the fraud desk of them.

use std::borrow::Cow;
use std::sync::Arc;

use super::decide::RequestFacts;
use super::fraud::FraudService;
use crate::domain::risk::{Decision, Flag, Outcome, RouteMatch};
use crate::domain::token::vault::Vault;
use crate::policy::App;
use crate::policy::route::Route;
use crate::store::DecisionLog;
use crate::store::decision_log::record::{self, Record};

#[derive(Clone)]
pub(crate) struct Recorder {
    pub(crate) log: Arc<DecisionLog>,
    pub(crate) fraud: Arc<FraudService>,
    pub(crate) vault: Arc<Vault>,
}

impl Recorder {
    pub(crate) fn decided(
        &self,
        app: &App,
        facts: &RequestFacts,
        matches: &[RouteMatch<'_>],
        decision: &Decision<'_>,
    ) {
        let matched = matches.get(decision.match_index);
        self.publish(&Record {
            outcome: decision.outcome,
            score: decision.score,
            tier: decision.tier.map(|tier| tier.name.as_str().into()),
            reasons: Cow::Borrowed(&decision.reasons),
            flag: decision.flag,
            sealed_fields: matched
                .and_then(|matched| record::seal_fields(&self.vault, facts.id, matched)),
            ..unscored(app, facts, decision.route)
        });
    }

    /// For a guarded request that never got as far as a score.
    pub(crate) fn refused(&self, app: &App, facts: &RequestFacts, route: &Route, code: &str) {
        self.publish(&Record {
            refused: Some(code.into()),
            ..unscored(app, facts, route)
        });
    }

    fn publish(&self, record: &Record<'_>) {
        self.log.append(record);
        self.fraud.decided(record);
    }
}

fn unscored<'a>(app: &'a App, facts: &'a RequestFacts, route: &'a Route) -> Record<'a> {
    Record {
        v: record::FORMAT,
        id: facts.id_text.as_str().into(),
        time: facts.now,
        app: app.name.as_str().into(),
        action: route.action.as_str().into(),
        user: Cow::Borrowed(&facts.caller.user),
        outcome: Outcome::Deny,
        score: 0,
        tier: None,
        reasons: Cow::Borrowed(&[]),
        flag: Flag::Ok,
        policy: app.version.as_str().into(),
        shadow: route.is_shadow,
        refused: None,
        session: facts.caller.session,
        credentials: facts.caller.credentials,
        device: facts.device.0,
        ip: facts.address,
        place: Cow::Borrowed(&facts.place),
        user_agent: facts.agent.text.as_str().into(),
        advice: Cow::Borrowed(&facts.engine_verdicts),
        trace_id: facts.trace_id.as_deref().map(Cow::Borrowed),
        sealed_fields: None,
    }
}
