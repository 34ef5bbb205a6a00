//! The circumstances of a request, as scoring, the decision log and a hold need them.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use crate::domain::hold::{self, Hold, Kind, Subject};
use crate::domain::place::Place;
use crate::domain::risk::EngineVerdict;
use crate::domain::risk::agent::Agent;
use crate::domain::token::device::Device;
use crate::domain::token::freshness::Freshness;
use crate::policy::{App, Site};
use crate::service::identity::{Basis, Caller};
use crate::store::decision_log::record::DecisionId;
use crate::store::history::Key;
use crate::util::clock::Time;

#[derive(Clone)]
pub(crate) struct RequestFacts {
    pub(crate) id: DecisionId,
    pub(crate) id_text: String,
    pub(crate) now: Time,
    pub(crate) caller: Caller,
    /// The caller only claims to be the user.
    pub(crate) is_anonymous: bool,
    pub(crate) device: Device,
    pub(crate) address: IpAddr,
    pub(crate) place: Arc<Place>,
    pub(crate) agent: Arc<Agent>,
    /// The earlier verification that the request presents. It may have been revoked since.
    pub(crate) verification: Option<Freshness>,
    pub(crate) engine_verdicts: Vec<EngineVerdict>,
    pub(crate) trace_id: Option<String>,
}

impl RequestFacts {
    pub(crate) fn new(
        now: Time,
        caller: Caller,
        device: Device,
        address: IpAddr,
        place: Arc<Place>,
        agent: Arc<Agent>,
    ) -> Self {
        let id = DecisionId::new(now);
        Self {
            id,
            id_text: id.text(),
            now,
            caller,
            is_anonymous: false,
            device,
            address,
            place,
            agent,
            verification: None,
            engine_verdicts: Vec::new(),
            trace_id: None,
        }
    }

    /// The facts of a held request, for a second look at it now.
    pub(crate) fn of_hold(hold: &Hold, now: Time) -> Self {
        let about = &hold.about;
        let caller = Caller {
            credentials: about.credentials,
            ..Caller::named(&about.user, about.session)
        };
        let address = about.address.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let place = Arc::new(about.place.clone());
        let agent = Arc::new(about.agent.clone());
        let mut facts = Self::new(now, caller, about.device, address, place, agent);
        facts.id = DecisionId::parse(&about.decision).unwrap_or(facts.id);
        facts.id_text.clone_from(&about.decision);
        facts.is_anonymous = about.kind == Kind::Anonymous;
        facts.engine_verdicts.clone_from(&about.advice);
        facts
    }

    /// The start of a hold's description, before any decision.
    pub(crate) fn subject(&self, site: &Site) -> Subject {
        Subject {
            app: site.app.name.clone(),
            user: self.caller.user.to_string(),
            session: self.caller.session,
            is_unrecorded: self.caller.basis != Basis::SignIn,
            credentials: self.caller.credentials,
            device: self.device,
            origin: site.origin.text.clone(),
            app_path: site.origin.path.clone(),
            address: Some(self.address),
            place: Place::clone(&self.place),
            agent: Agent::clone(&self.agent),
            decision: self.id_text.clone(),
            policy: site.app.version.clone(),
            advice: self.engine_verdicts.clone(),
            ..Subject::default()
        }
    }

    /// What an access token says of its holder's last authentication, at the highest tier that
    /// takes its `acr`. No signal is known to have fired then, so any that fires now needs a new one.
    pub(crate) fn verification_by_token(&self, app: &App) -> Option<Freshness> {
        let token = self.caller.assurance.as_ref()?;
        let tier = app
            .tiers
            .iter()
            .rfind(|tier| tier.require == 1 && token.has_acr(&tier.acr))?;
        Some(Freshness {
            verification: self.id_text.clone(),
            time: token.time?,
            tier: tier.name.clone(),
            signals: 0,
            amr: token.amr.clone(),
            last_revocation: None,
        })
    }

    /// Unauthenticated callers have a history of their own under each name. The user's would show
    /// them that the user exists.
    pub(super) fn history_key(&self, app: &App) -> Key {
        if self.is_anonymous {
            return Key::of(&app.name, &hold::anonymous_account(&self.caller.user));
        }
        Key::of(&app.name, &self.caller.user)
    }
}
