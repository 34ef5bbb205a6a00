//! Puts a running gateway together: its stores, and for each service the parts that it needs.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::options::Options;
use super::{StartError, stores};
use crate::admin;
use crate::domain::operator::Company;
use crate::gate::{self, BodyBudget};
use crate::policy::Snapshot;
use crate::providers::geoip::Atlas;
use crate::providers::jwks::KeySets;
use crate::providers::mail::Mailer;
use crate::proxy::Health;
use crate::service::account::Accounts;
use crate::service::biometric::Biometrics;
use crate::service::consult::Consultant;
use crate::service::decide::Decider;
use crate::service::engines::Engines;
use crate::service::fraud::FraudService;
use crate::service::hold::Holds;
use crate::service::identity::Identities;
use crate::service::outbox::Outbox;
use crate::service::record::Recorder;
use crate::service::release::Releaser;
use crate::service::sign_in::SignIns;
use crate::service::status::NodeStatus;
use crate::service::step_up::StepUps;
use crate::service::token::Signer;
use crate::service::verify::Verifiers;
use crate::store::decision_log::Retention;
use crate::store::folder::{self, Folder};
use crate::store::{DecisionLog, History, Ledger};
use crate::util::metrics::Metrics;

/// The parts that need no state folder. They are built first, so that a wrong flag shows before a
/// running process is asked to stop.
pub(super) struct Prepared {
    pub(super) metrics: Arc<Metrics>,
    mailer: Option<Arc<Mailer>>,
    atlas: Atlas,
    company: Option<Company>,
}

/// The whole of a running gateway, which only `server` sees.
pub(super) struct Node {
    pub(super) policy: Arc<ArcSwap<Snapshot>>,
    pub(super) atlas: Arc<ArcSwap<Atlas>>,
    pub(super) ledger: Arc<Ledger>,
    pub(super) history: Arc<dyn History>,
    pub(super) decision_log: Arc<DecisionLog>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) mailer: Option<Arc<Mailer>>,
    pub(super) status: Arc<NodeStatus>,
    pub(super) health: Arc<Health>,
    pub(super) fraud: Arc<FraudService>,
    key_sets: Arc<KeySets>,
    company: Option<Arc<Company>>,
    pub(super) options: Options,
}

impl Prepared {
    pub(super) fn new(options: &Options) -> Result<Self, StartError> {
        let metrics = Arc::new(Metrics::new());
        let mailer = match (&options.smtp, &options.mail_from) {
            (Some(url), Some(from)) => Some(Arc::new(
                Mailer::new(url, from, &metrics).map_err(StartError::Flag)?,
            )),
            _ => None,
        };
        let atlas = Atlas::open(&options.geoip)?;
        let company = options.fraud.company().map_err(StartError::Flag)?;
        Ok(Self {
            metrics,
            mailer,
            atlas,
            company,
        })
    }

    pub(super) async fn open(
        self,
        options: &Options,
        folder: &Folder,
        policy: Arc<Snapshot>,
    ) -> Result<Node, StartError> {
        let Self {
            metrics,
            mailer,
            atlas,
            company,
        } = self;
        let (ledger, history) = stores::open(options, folder).await?;
        let ledger = Arc::new(ledger);
        let history: Arc<dyn History> = history.into();
        let retention = Retention {
            age: options.keep_decisions,
            bytes: options.max_decision_bytes as u64,
        };
        let decision_log = DecisionLog::open(
            folder.path.join(folder::DECISIONS),
            retention,
            metrics.dropped_records.clone(),
        )?;
        let policy = Arc::new(ArcSwap::new(policy));
        Ok(Node {
            fraud: Arc::new(FraudService::new(
                Arc::clone(&policy),
                Arc::clone(&ledger),
                Arc::clone(&history),
            )),
            policy,
            atlas: Arc::new(ArcSwap::from_pointee(atlas)),
            ledger,
            history,
            decision_log: Arc::new(decision_log),
            metrics,
            mailer,
            status: Arc::default(),
            health: Arc::default(),
            key_sets: Arc::default(),
            company: company.map(Arc::new),
            options: options.clone(),
        })
    }
}

impl Node {
    /// Call once: some of the services have state of their own.
    pub(super) fn gate(&self) -> gate::Shared {
        gate::Shared {
            services: self.services(),
            policy: Arc::clone(&self.policy),
            atlas: Arc::clone(&self.atlas),
            vault: Arc::clone(&self.ledger.vault),
            metrics: Arc::clone(&self.metrics),
            health: Arc::clone(&self.health),
            limits: self.options.limits.clone(),
            proxies: self.options.proxies(),
            body_budget: BodyBudget::new(self.options.limits.body_memory),
            status: Arc::clone(&self.status),
        }
    }

    fn services(&self) -> gate::Services {
        let ledger = || Arc::clone(&self.ledger);
        let policy = || Arc::clone(&self.policy);
        let metrics = || Arc::clone(&self.metrics);
        let history = || Arc::clone(&self.history);
        let decider = Decider::new(history(), Arc::clone(&self.ledger.cache));
        let verifiers = Verifiers {
            metrics: metrics(),
            has_mail: self.mailer.is_some(),
        };
        let recorder = Recorder {
            log: Arc::clone(&self.decision_log),
            fraud: Arc::clone(&self.fraud),
            vault: Arc::clone(&self.ledger.vault),
        };
        let holds = Holds {
            ledger: ledger(),
            verifiers: verifiers.clone(),
            mailer: self.mailer.clone(),
            max_held_bytes: self.options.limits.max_held_bytes,
        };
        gate::Services {
            identities: Identities {
                ledger: ledger(),
                key_sets: Arc::clone(&self.key_sets),
                whoami: Default::default(),
            },
            sign_ins: SignIns {
                ledger: ledger(),
                decider: decider.clone(),
                recorder: recorder.clone(),
            },
            consultant: Consultant {
                engines: Arc::new(Engines::new(policy(), metrics())),
                ledger: ledger(),
                decider: decider.clone(),
            },
            step_ups: StepUps {
                ledger: ledger(),
                verifiers: verifiers.clone(),
                decider: decider.clone(),
                mailer: self.mailer.clone(),
                key_sets: Arc::clone(&self.key_sets),
            },
            biometrics: Arc::new(Biometrics::new(
                policy(),
                ledger(),
                history(),
                metrics(),
                self.mailer.clone(),
            )),
            accounts: Accounts {
                holds: holds.clone(),
            },
            releaser: Releaser {
                ledger: ledger(),
                decider: decider.clone(),
                verifiers,
            },
            signer: Signer {
                ledger_cache: Arc::clone(&self.ledger.cache),
            },
            decider,
            recorder,
            holds,
        }
    }

    pub(super) fn admin(&self) -> admin::Shared {
        admin::Shared {
            policy: Arc::clone(&self.policy),
            ledger: Arc::clone(&self.ledger),
            history: Arc::clone(&self.history),
            decision_log: Arc::clone(&self.decision_log),
            fraud: Arc::clone(&self.fraud),
            mailer: self.mailer.clone(),
            metrics: Arc::clone(&self.metrics),
            status: Arc::clone(&self.status),
            health: Arc::clone(&self.health),
            key_sets: Arc::clone(&self.key_sets),
            company: self.company.clone(),
            body_timeout: self.options.limits.body_timeout,
        }
    }

    pub(super) fn outbox(&self) -> Outbox {
        Outbox::new(
            Arc::clone(&self.policy),
            Arc::clone(&self.ledger),
            Arc::clone(&self.metrics),
        )
    }
}
