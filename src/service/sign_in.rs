//! A sign-in at the app: what is settled before the app sees it, and what its answer leads to.
//!
//! ```text
//! admit → claim → the app → judge ─┬ accepted → score ─┬ bind
//!                                  ├ refused           ├ hold
//!                                  └ unclear           └ deny
//! ```

mod admit;
mod answer;
mod claims;
mod judge;

use std::sync::Arc;

use http::request::Parts;

use self::admit::{Admitted, Door};
pub(crate) use self::answer::Answer;
use self::claims::Claims;
pub(crate) use self::judge::Judgement;
use super::decide::{Decider, RequestFacts, Verdict};
use super::identity::fields::FieldCredentials;
use super::identity::follow::{self, CookieChange, Issued, Role};
use super::identity::presented::Request;
use super::identity::whoami::AppClient;
use super::identity::{Identifier, Unidentified};
use super::record::Recorder;
use super::{HoldError, select};
use crate::domain::risk::{Decision, FailedAttempt, RouteMatch, shadow};
use crate::domain::token::voucher::Ancestor;
use crate::policy::App;
use crate::policy::identity::Login;
use crate::store::ledger::sessions::{Session, SignInCookies};
use crate::store::{Ledger, StoreError};
use crate::util::limits::warn_throttled;

pub(crate) struct SignIns {
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) decider: Decider,
    pub(crate) recorder: Recorder,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// The first of two requests, which signs nobody in.
    Name,
    Password,
    /// It names nobody, and a `whoami` tells whom it has signed in.
    Callback,
}

/// A request to the sign-in route.
pub(crate) struct Attempt<'a> {
    pub(crate) app: &'a Arc<App>,
    pub(crate) login: &'a Login,
    pub(crate) identifier: Identifier<'a>,
    pub(crate) fields: &'a FieldCredentials,
    pub(crate) step: Step,
    /// Every reading agrees that this is the sign-in route, so its answer can be believed.
    pub(crate) is_certain: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SignInError {
    #[error("the address has a session that may be another user's")]
    SessionInUrl,
    #[error(transparent)]
    Unidentified(#[from] Unidentified),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A sign-in on its way to the app.
pub(crate) struct SignIn<'a> {
    service: &'a SignIns,
    app: &'a Arc<App>,
    login: &'a Login,
    identifier: Identifier<'a>,
    fields: &'a FieldCredentials,
    matches: [RouteMatch<'a>; 1],
    step: Step,
    is_certain: bool,
    pub(crate) facts: RequestFacts,
    /// The request as the app gets it.
    sent: Parts,
    admitted: Admitted,
    claims: Claims,
}

/// What becomes of a sign-in that the app has accepted.
pub(crate) enum Accepted<'a> {
    /// The app's answer goes to the client.
    Forward,
    Hold(Decision<'a>),
}

impl SignIns {
    /// Takes out of `head` what could sign in someone else, and reserves the session that is left.
    pub(crate) async fn begin<'a>(
        &'a self,
        attempt: Attempt<'a>,
        mut facts: RequestFacts,
        head: &mut Parts,
        client: impl AppClient,
    ) -> Result<SignIn<'a>, SignInError> {
        let Attempt {
            app,
            login,
            identifier,
            fields,
            step,
            is_certain,
        } = attempt;
        let typed = Arc::clone(&facts.caller.user);
        let door = Door {
            app,
            login,
            identifier,
            client,
            user: (step != Step::Callback).then_some(&typed),
            now: facts.now,
        };
        let mut admitted = door.admit(head, fields).await?;
        let matches = [select::sign_in_match(app)];
        let mut claims = Claims::default();
        if let Some(session) = &admitted.session {
            if step == Step::Callback {
                // No user has a name with a control character, so the claim is this sign-in's alone.
                let stand_in = || format!("\u{1}{}", facts.id_text).into();
                facts.caller.user = session.owner.clone().unwrap_or_else(stand_in);
            }
            let has_other_name = login.is_name_first
                && step != Step::Callback
                && !self.give_name(app, &typed, &session.root).await?;
            let made = match step {
                _ if has_other_name => None,
                Step::Name => Some(Claims::default()),
                Step::Password | Step::Callback => {
                    let is_risky = self.is_risky(app, step, &facts, &matches).await?;
                    let withhold_for = is_risky.then(|| app.identity.lifetime());
                    Claims::make(
                        &self.ledger,
                        &app.name,
                        &facts.caller.user,
                        session,
                        withhold_for,
                    )
                    .await?
                }
            };
            match made {
                Some(made) => claims = made,
                None if session.is_in_url || head.uri.path().contains(';') => {
                    return Err(SignInError::SessionInUrl);
                }
                None => door.drop_session(head, &mut admitted),
            }
        }
        Ok(SignIn {
            service: self,
            app,
            login,
            identifier,
            fields,
            matches,
            step,
            is_certain,
            facts,
            sent: head.clone(),
            admitted,
            claims,
        })
    }

    async fn is_risky(
        &self,
        app: &Arc<App>,
        step: Step,
        facts: &RequestFacts,
        matches: &[RouteMatch<'_>],
    ) -> Result<bool, StoreError> {
        if !shadow::enforces_sign_in(app) || step == Step::Callback {
            return Ok(shadow::enforces_sign_in(app));
        }
        let decision = self.decider.preview(app, facts, matches).await?;
        Ok(decision.is_some_and(|decision| !decision.passes()))
    }
}

impl SignIn<'_> {
    /// For a sign-in that the app never saw.
    pub(crate) async fn abandon(&self) -> Result<(), StoreError> {
        self.claims.give_up(&self.service.ledger).await
    }

    /// For a sign-in that the app has not accepted.
    pub(crate) async fn fail(&self, issued: &[Issued]) -> Result<(), StoreError> {
        let Self {
            service,
            app,
            facts,
            ..
        } = self;
        let user = &facts.caller.user;
        let new_session = issued.iter().find(|it| it.role == Role::Session);
        if self.login.is_name_first
            && self.step != Step::Callback
            && self.admitted.session.is_none()
            && let Some(root) = new_session.and_then(Issued::hash)
        {
            service.give_name(app, user, &root).await?;
        }
        if !self.is_certain || self.step != Step::Password {
            return Ok(());
        }
        let has_history = service
            .decider
            .note_failure(app, user, FailedAttempt::SignIn, facts.now)
            .await?;
        // People type passwords into the name box, so a name that nobody has is not logged.
        if has_history {
            service
                .recorder
                .refused(app, facts, &app.sign_in, "sign_in_failed");
        }
        Ok(())
    }

    /// The changes to the client's cookies after a sign-in that the app has not accepted.
    /// `may_be_signed_in` says that what was issued may be the typed user's all the same.
    pub(crate) fn cookies_after_failure(
        &self,
        issued: &[Issued],
        may_be_signed_in: bool,
    ) -> Vec<CookieChange> {
        let request = Request::new(&self.sent, self.fields);
        let presented = self.identifier.presented(request);
        let mut ancestors = self.identifier.ancestors(request, &presented);
        if may_be_signed_in {
            ancestors.push(match self.step {
                Step::Callback => Ancestor::Unknown,
                Step::Name | Step::Password => follow::named(&self.facts.caller.user),
            });
        }
        let mut changes = self.identifier.pass_on(&presented, issued, &ancestors);
        // Another user's remember-me cookie would only bring their session back for the next try.
        if self.admitted.leftovers.iter().any(|it| it.is_needed) {
            changes.extend(self.expire_leftovers());
        }
        changes
    }

    /// The same after one that it has. Whatever is left of another user would get in the way.
    pub(crate) fn cookies_after_success(&self) -> Vec<CookieChange> {
        let expired = self.expire_leftovers();
        expired.chain(self.identifier.disown_anonymous()).collect()
    }

    fn expire_leftovers(&self) -> impl Iterator<Item = CookieChange> {
        let user = Some(&self.facts.caller.user);
        let leftovers = self.admitted.leftovers.iter();
        let others = leftovers.filter(move |it| it.owner.as_ref() != user);
        others.map(|it| CookieChange::Expire(it.name.clone()))
    }

    /// Makes it the sign-in of the user whom the app has signed in.
    pub(crate) async fn settle_user(&mut self, user: Arc<str>) -> Result<(), StoreError> {
        if user != self.facts.caller.user {
            self.claims.pass_to(&self.service.ledger, &user).await?;
            self.facts.caller.user = user;
        }
        Ok(())
    }

    /// Scores a sign-in that the app has accepted, and binds its cookies if it passes.
    /// `count` is told the decision.
    pub(crate) async fn accept(
        &self,
        cookies: &SignInCookies,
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
            Err(_) => return self.bind(cookies).await,
        };
        count(verdict.decision());
        service
            .recorder
            .decided(app, facts, matches, verdict.decision());
        match verdict {
            Verdict::Forward(..) => self.bind(cookies).await,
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
        let cookies = self.claims.cookies();
        if cookies.is_empty() {
            return Ok(());
        }
        let app = self.app.name.clone();
        let user = Arc::clone(&self.facts.caller.user);
        let lifetime = self.app.identity.lifetime();
        let withheld = self.service.ledger.write(move |tx| {
            let withhold = |cookie| tx.withhold_cookie(&app, &user, cookie, lifetime);
            cookies.iter().try_for_each(withhold)
        });
        withheld.await
    }

    async fn bind(&self, cookies: &SignInCookies) -> Result<Accepted<'_>, HoldError> {
        let caller = &self.facts.caller;
        let session = Session {
            user: Arc::clone(&caller.user),
            id: caller.session,
            expires: self.facts.now + self.app.identity.lifetime(),
        };
        let app = self.app.name.clone();
        let mut replaced = self.claims.cookies();
        if replaced.first() == Some(&cookies.session) {
            replaced.clear();
        }
        let cookies = cookies.clone();
        let bound = self.service.ledger.write(move |tx| {
            let is_bound = tx.bind_sign_in(&app, &cookies, &session)?;
            replaced.iter().try_for_each(|it| tx.retire_cookie(it))?;
            Ok::<_, StoreError>(is_bound)
        });
        match bound.await {
            Ok(true) => Ok(Accepted::Forward),
            _ if !shadow::enforces_identity(self.app) => Ok(Accepted::Forward),
            Ok(false) => Err(Unidentified::Ambiguous.into()),
            Err(error) => Err(error.into()),
        }
    }

    fn warn_of_missing_cookie(&self) {
        warn_throttled!(
            app = self.app.name,
            "a sign-in succeeded, but no cookie fits `session_cookie`"
        );
    }
}
