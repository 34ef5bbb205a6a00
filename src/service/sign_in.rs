//! A sign-in at the app: what is settled before the app sees it, and what its answer leads to.
//!
//! An app may sign in the session cookie that the client already has, and nothing in its answer
//! can take that back. So a risky sign-in's cookie is withheld before the app hears of it.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use super::decide::{Decider, RequestFacts, Verdict};
use super::identity::Unidentified;
use super::record::Recorder;
use super::{HoldError, select};
use crate::domain::risk::{Decision, FailedAttempt, RouteMatch, shadow};
use crate::inspect::cookie::Change;
use crate::policy::App;
use crate::policy::identity::Login;
use crate::store::ledger::sessions::{self, Claim, CookieHash, Session};
use crate::store::{Ledger, StoreError};
use crate::util::limits::warn_throttled;

/// A user's sessions that may be withheld at once. Each is remembered until it would have expired.
const MAX_WITHHELD: i64 = 200;

pub(crate) struct SignIns {
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) decider: Decider,
    pub(crate) recorder: Recorder,
}

/// A sign-in on its way to the app.
pub(crate) struct SignIn<'a> {
    service: &'a SignIns,
    app: &'a Arc<App>,
    login: &'a Login,
    matches: [RouteMatch<'a>; 1],
    pub(crate) facts: RequestFacts,
    /// The cookie that the app is given, and whether it was reserved for this sign-in.
    cookie: Option<(CookieHash, Claim)>,
    /// Every reading agrees that this is the sign-in route, so its answer can be believed.
    is_certain: bool,
}

/// What becomes of a sign-in that the app has accepted.
pub(crate) enum Accepted<'a> {
    /// The app's answer goes to the client.
    Forward,
    Hold(Decision<'a>),
}

impl SignIns {
    /// Reserves the request's session cookie, or takes it out of `headers` if it is another's.
    pub(crate) async fn begin<'a>(
        &'a self,
        app: &'a Arc<App>,
        login: &'a Login,
        facts: RequestFacts,
        headers: &mut HeaderMap,
        is_certain: bool,
    ) -> Result<SignIn<'a>, StoreError> {
        let matches = [select::sign_in_match(app)];
        let mut sign_in = SignIn {
            service: self,
            app,
            login,
            matches,
            facts,
            cookie: None,
            is_certain,
        };
        let hash = match login.cookie.value(headers) {
            Ok(None) => return Ok(sign_in),
            Ok(Some(value)) => Some(sessions::hash(&app.name, &value)),
            Err(_) => None,
        };
        if let Some(hash) = hash {
            let claim = sign_in.claim_cookie(hash).await?;
            if claim != Claim::Foreign {
                sign_in.cookie = Some((hash, claim));
                return Ok(sign_in);
            }
        }
        // Without the cookie, the app sees a new visitor: it has to check the password, and it
        // cannot turn somebody else's session into this user's.
        if shadow::enforces_identity(app) {
            login.cookie.remove(headers);
        }
        Ok(sign_in)
    }
}

impl SignIn<'_> {
    async fn claim_cookie(&self, hash: CookieHash) -> Result<Claim, StoreError> {
        let withhold_for = self.is_risky().await?.then_some(self.login.lifetime);
        let app = self.app.name.clone();
        let user = Arc::clone(&self.facts.caller.user);
        let claim = self.service.ledger.write(move |tx| {
            if withhold_for.is_some() && tx.withheld_count(&app, &user)? >= MAX_WITHHELD {
                return Ok(Claim::Foreign);
            }
            tx.claim_cookie(&app, &user, &hash, withhold_for)
        });
        claim.await
    }

    async fn is_risky(&self) -> Result<bool, StoreError> {
        if !shadow::enforces_sign_in(self.app) {
            return Ok(false);
        }
        let decision = self
            .service
            .decider
            .preview(self.app, &self.facts, &self.matches)
            .await?;
        Ok(decision.is_some_and(|decision| !decision.passes()))
    }

    /// The cookie of the session that the app has signed in, if its answer says that it has.
    pub(crate) fn accepted_cookie(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Option<CookieHash> {
        if !self.is_certain || !self.login.is_success(status, headers) {
            return None;
        }
        let before = self.cookie_before();
        let after = match self.login.cookie.change(headers) {
            Some(Change::Set(value)) => Some(sessions::hash(&self.app.name, &value)),
            Some(Change::Cleared) => None,
            None => before,
        };
        if self.login.success.new_cookie {
            return if after == before { None } else { after };
        }
        if after.is_none() {
            warn_throttled!(
                app = self.app.name,
                "a sign-in succeeded, but no cookie fits `session_cookie`"
            );
        }
        after
    }

    fn cookie_before(&self) -> Option<CookieHash> {
        self.cookie.map(|(hash, _)| hash)
    }

    /// For a sign-in that the app never saw.
    pub(crate) async fn abandon(&self) -> Result<(), StoreError> {
        let Some((cookie, Claim::Made)) = self.cookie else {
            return Ok(());
        };
        self.service
            .ledger
            .write(move |tx| tx.drop_claim(&cookie))
            .await
    }

    /// For a sign-in that the app has refused.
    pub(crate) async fn fail(&self) -> Result<(), StoreError> {
        self.abandon().await?;
        if !self.is_certain {
            return Ok(());
        }
        let Self {
            service,
            app,
            facts,
            ..
        } = self;
        let has_history = service
            .decider
            .note_failure(app, &facts.caller.user, FailedAttempt::SignIn, facts.now)
            .await?;
        // People type passwords into the name box, so a name that nobody has is not logged.
        if has_history {
            service
                .recorder
                .refused(app, facts, &app.sign_in, "sign_in_failed");
        }
        Ok(())
    }

    /// Scores a sign-in that the app has accepted under `cookie`, and binds its session if it passes.
    /// `count` is told the decision.
    pub(crate) async fn accept(
        &self,
        cookie: CookieHash,
        count: impl FnOnce(&Decision<'_>),
    ) -> Result<Accepted<'_>, HoldError> {
        let Self {
            service,
            app,
            facts,
            matches,
            ..
        } = self;
        let verdict = match service.decider.decide(app, facts, matches).await {
            Ok(verdict) => verdict,
            Err(error) if shadow::enforces_sign_in(app) => return Err(error.into()),
            Err(_) => return self.bind(cookie).await,
        };
        count(verdict.decision());
        service
            .recorder
            .decided(app, facts, matches, verdict.decision());
        match verdict {
            Verdict::Forward(..) => self.bind(cookie).await,
            Verdict::Hold(decision) => {
                self.withhold().await?;
                Ok(Accepted::Hold(decision))
            }
            Verdict::Deny(_) => {
                self.withhold().await?;
                Err(HoldError::Denied)
            }
        }
    }

    /// The sign-in may have become risky since it began.
    async fn withhold(&self) -> Result<(), StoreError> {
        let Some(before) = self.cookie_before() else {
            return Ok(());
        };
        let app = self.app.name.clone();
        let user = Arc::clone(&self.facts.caller.user);
        let lifetime = self.login.lifetime;
        self.service
            .ledger
            .write(move |tx| tx.withhold_cookie(&app, &user, &before, lifetime))
            .await
    }

    async fn bind(&self, cookie: CookieHash) -> Result<Accepted<'_>, HoldError> {
        let caller = &self.facts.caller;
        let expires = self.facts.now + self.login.lifetime;
        let session = Session {
            user: Arc::clone(&caller.user),
            id: caller.session,
            expires,
        };
        let app = self.app.name.clone();
        let replaced = self.cookie_before().filter(|before| *before != cookie);
        let bound = self.service.ledger.write(move |tx| {
            let is_bound = tx.bind_cookie(&app, &cookie, &session)?;
            if let Some(replaced) = replaced {
                tx.retire_cookie(&replaced)?;
            }
            Ok::<_, StoreError>(is_bound)
        });
        match bound.await {
            Ok(true) => Ok(Accepted::Forward),
            _ if !shadow::enforces_identity(self.app) => Ok(Accepted::Forward),
            Ok(false) => Err(Unidentified::Ambiguous.into()),
            Err(error) => Err(error.into()),
        }
    }
}
