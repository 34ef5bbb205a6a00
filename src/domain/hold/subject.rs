//! What a hold is about: the request, its sender, and the decision that held it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::domain::credential::CredentialKinds;
use crate::domain::place::Place;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{EngineVerdict, Reason};
use crate::domain::token::device::Device;
use crate::policy::methods::AuthMethod;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    /// A signed-in user's request.
    #[default]
    Request,
    /// A request from someone who only claims to be the user.
    Anonymous,
    /// The app's answer to a sign-in.
    SignIn,
    /// No request is held: passing it unlocks the account page.
    Account,
}

impl Kind {
    /// Whether its owner may go from such a hold to add a factor, and come back.
    pub(crate) fn allows_enrolment(self) -> bool {
        matches!(self, Self::Request | Self::SignIn)
    }
}

/// What a hold is about. None of it changes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Subject {
    pub(crate) kind: Kind,
    pub(crate) app: String,
    pub(crate) user: String,
    pub(crate) session: u64,
    /// The session is not one that the ledger saw signing in.
    pub(crate) is_unrecorded: bool,
    pub(crate) credentials: CredentialKinds,
    pub(crate) device: Device,
    pub(crate) action: String,
    pub(crate) description: String,
    /// Each field as it was typed.
    pub(crate) fields: BTreeMap<String, String>,
    pub(crate) method: String,
    pub(crate) target: String,
    /// The origin and the path of the public URL that it was sent to.
    pub(crate) origin: String,
    pub(crate) app_path: String,
    /// Where the browser goes afterwards: the page of an htmx fragment, or from the account page
    /// to the hold that waits.
    pub(crate) back: Option<String>,
    pub(crate) address: Option<IpAddr>,
    pub(crate) place: Place,
    pub(crate) agent: Agent,
    pub(crate) decision: String,
    pub(crate) policy: String,
    pub(crate) score: i32,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) signals: u32,
    pub(crate) advice: Vec<EngineVerdict>,
    pub(crate) tier: Option<String>,
    /// The tier's methods, and how many different ones have to pass.
    pub(crate) verify: Vec<AuthMethod>,
    pub(crate) require: usize,
    /// For an anonymous hold: the device is one that the user has been trusted on.
    pub(crate) is_known_device: bool,
    /// A client is waiting, or will collect: its owner may approve it from any device.
    pub(crate) is_remote: bool,
    pub(crate) self_release: bool,
    /// The client script made the request and will release it, so the page must not.
    pub(crate) is_scripted: bool,
}

impl Subject {
    pub(crate) fn public_url(&self) -> String {
        format!("{}{}", self.origin, self.app_path)
    }

    /// Whose allowance of open holds it counts against.
    pub(crate) fn quota(&self) -> String {
        format!("{}/{}", self.app, self.account())
    }

    /// Whose failures and allowances it counts against. Anyone can make an anonymous hold in a
    /// user's name, so those count against the device that made them.
    pub(crate) fn account(&self) -> String {
        match self.kind {
            Kind::Anonymous => format!("{}\u{1}{}", anonymous_account(&self.user), self.device),
            _ => self.user.clone(),
        }
    }
}

/// The account that counts what unauthenticated callers do in a user's name. No real user can have
/// this name.
pub(crate) fn anonymous_account(user: &str) -> String {
    format!("\u{1}{user}")
}
