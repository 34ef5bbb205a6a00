//! The circumstances of a guarded request, as scoring, the decision log and a hold need them.

use std::borrow::Cow;
use std::net::IpAddr;
use std::rc::Rc;

use http::{HeaderMap, HeaderName};

use super::visit::Visit;
use crate::domain::hold::Subject;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{Advice, Ask, Case, Decision, Flag, Outcome};
use crate::domain::token::device::Device;
use crate::policy::route::Route;
use crate::providers::geoip::Place;
use crate::server::node::Node;
use crate::service::identity::Caller;
use crate::store::decision_log::record::{self, DecisionId, Record};
use crate::store::history::Key;
use crate::util::clock::Time;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

pub(super) struct Scene {
    pub(super) id: DecisionId,
    pub(super) id_text: String,
    pub(super) now: Time,
    pub(super) caller: Caller,
    pub(super) device: Device,
    pub(super) address: IpAddr,
    pub(super) place: Rc<Place>,
    pub(super) agent: Rc<Agent>,
    pub(super) advice: Vec<Advice>,
    trace_id: Option<String>,
}

impl Scene {
    pub(super) fn new(visit: &mut Visit<'_>, headers: &HeaderMap, caller: Caller, now: Time) -> Self {
        let (id, address) = (DecisionId::new(now), visit.address(headers));
        let parent = headers.get(TRACEPARENT).and_then(|parent| parent.to_str().ok()?.split('-').nth(1));
        Self {
            id,
            id_text: id.text(),
            now,
            caller,
            device: visit.known_device().unwrap_or_default(),
            address,
            place: visit.gate.lookups.place(address),
            agent: visit.gate.lookups.agent(headers),
            advice: Vec::new(),
            trace_id: parent
                .filter(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
                .map(str::to_owned),
        }
    }

    pub(super) fn key(&self, visit: &Visit<'_>) -> Key {
        Key::of(&visit.app().name, &self.caller.user)
    }

    pub(super) fn case<'a>(&'a self, visit: &Visit<'a>, asks: &'a [Ask<'a>]) -> Case<'a> {
        Case {
            app: visit.app(),
            asks,
            now: self.now,
            user: &self.caller.user,
            session: self.caller.session,
            device: self.device.0,
            address: self.address,
            place: &self.place,
            agent: &self.agent,
            confirmed_fraud: visit.node().ledger.known.marks(self.key(visit)).confirmed_fraud,
            fresh: None,
            advice: &self.advice,
            population: visit.node().history.population(),
        }
    }

    /// Writes a decision to the log and the metrics.
    pub(super) fn log(&self, visit: &Visit<'_>, asks: &[Ask<'_>], decision: &Decision<'_>) {
        let node = visit.node();
        visit.gate.lookups.count_decision(node, &visit.app().name, &decision.route.action, decision.outcome);
        publish(
            node,
            &Record {
                outcome: decision.outcome,
                score: decision.score,
                tier: decision.tier.map(|tier| tier.name.as_str().into()),
                reasons: Cow::Borrowed(&decision.reasons),
                flag: decision.flag,
                sealed_fields: asks
                    .get(decision.ask)
                    .and_then(|ask| record::seal_fields(&node.ledger.vault, self.id, ask)),
                ..self.record(visit, decision.route)
            },
        );
    }

    /// Logs a guarded request that never got as far as a score.
    pub(super) fn log_refusal(&self, visit: &Visit<'_>, route: &Route, code: &str) {
        publish(visit.node(), &Record { refused: Some(code.into()), ..self.record(visit, route) });
    }

    fn record<'a>(&'a self, visit: &Visit<'a>, route: &'a Route) -> Record<'a> {
        Record {
            v: record::FORMAT,
            id: self.id_text.as_str().into(),
            time: self.now,
            app: visit.app().name.as_str().into(),
            action: route.action.as_str().into(),
            user: Cow::Borrowed(&self.caller.user),
            outcome: Outcome::Deny,
            score: 0,
            tier: None,
            reasons: Cow::Borrowed(&[]),
            flag: Flag::Ok,
            policy: visit.app().version.as_str().into(),
            shadow: route.is_shadow,
            refused: None,
            session: self.caller.session,
            device: self.device.0,
            ip: self.address,
            place: Cow::Borrowed(&self.place),
            user_agent: self.agent.text.as_str().into(),
            advice: Cow::Borrowed(&self.advice),
            trace_id: self.trace_id.as_deref().map(Cow::Borrowed),
            sealed_fields: None,
        }
    }

    /// The start of a hold's description, before any decision.
    pub(super) fn subject(&self, visit: &Visit<'_>) -> Subject {
        Subject {
            app: visit.app().name.clone(),
            user: self.caller.user.to_string(),
            session: self.caller.session,
            device: self.device,
            origin: visit.site.origin.text.clone(),
            address: Some(self.address),
            place: Place::clone(&self.place),
            agent: Agent::clone(&self.agent),
            decision: self.id_text.clone(),
            policy: visit.app().version.clone(),
            advice: self.advice.clone(),
            ..Subject::default()
        }
    }
}

fn publish(node: &Node, record: &Record<'_>) {
    node.journal.append(record);
    node.desk.decided(record);
}
