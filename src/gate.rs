//! What the public listeners serve.
//!
//! A request passes the [`layers`] and then the [`pipeline`], which has its phases in order. The
//! gateway's own [`endpoints`] and the [`release`] of a hold branch off from there.

mod access;
mod challenge;
mod connection;
mod context;
mod endpoints;
mod forward;
mod layers;
mod pages;
mod pipeline;
mod refusal;
mod release;
mod stamp;

use std::rc::Rc;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::Response;

pub(crate) use self::context::body::BodyBudget;
use self::context::lookups::Lookups;
use self::context::rate::Rate;
pub(crate) use self::layers::access_log::AccessLog;
pub(crate) use self::layers::service;
use self::refusal::Refusal;
pub(crate) use self::release::unattended::release_unattended;
use crate::domain::token::vault::Vault;
use crate::inspect::client::Proxies;
use crate::policy::Snapshot;
use crate::providers::geoip::Atlas;
use crate::proxy::{Body, Health, Pools};
use crate::service::account::Accounts;
use crate::service::biometric::Biometrics;
use crate::service::consult::Consultant;
use crate::service::decide::Decider;
use crate::service::hold::Holds;
use crate::service::identity::Identities;
use crate::service::record::Recorder;
use crate::service::release::Releaser;
use crate::service::sign_in::SignIns;
use crate::service::status::NodeStatus;
use crate::service::step_up::StepUps;
use crate::service::token::Signer;
use crate::util::limits::Limits;
use crate::util::metrics::Metrics;

type Answer = Result<Response<Body>, Refusal>;

/// The services that the gate calls. It reaches the stores only through them.
pub(crate) struct Services {
    pub(crate) identities: Identities,
    pub(crate) sign_ins: SignIns,
    pub(crate) consultant: Consultant,
    pub(crate) decider: Decider,
    pub(crate) recorder: Recorder,
    pub(crate) holds: Holds,
    pub(crate) step_ups: StepUps,
    pub(crate) biometrics: Arc<Biometrics>,
    pub(crate) accounts: Accounts,
    pub(crate) releaser: Releaser,
    pub(crate) signer: Signer,
}

/// What all workers share.
pub(crate) struct Shared {
    pub(crate) services: Services,
    pub(crate) policy: Arc<ArcSwap<Snapshot>>,
    pub(crate) atlas: Arc<ArcSwap<Atlas>>,
    pub(crate) vault: Arc<Vault>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) health: Arc<Health>,
    pub(crate) limits: Limits,
    pub(crate) proxies: Proxies,
    pub(crate) body_budget: BodyBudget,
    pub(crate) status: Arc<NodeStatus>,
}

/// One worker's part of the gateway.
struct Gate {
    shared: Arc<Shared>,
    pools: Rc<Pools>,
    lookups: Lookups,
    rate: Rate,
}

impl Gate {
    /// Call on the worker's own thread.
    fn start(shared: &Arc<Shared>) -> Rc<Self> {
        Rc::new(Self {
            shared: Arc::clone(shared),
            pools: Pools::start(&shared.limits, &shared.health),
            lookups: Lookups::new(&shared.atlas),
            rate: Rate::default(),
        })
    }

    fn is_draining(&self) -> bool {
        self.shared.status.is_draining()
    }
}
