//! Requests to the app's sign-in and sign-out routes.

use http::Response;
use http::request::Parts;

use super::record::Scene;
use super::refusal::Refusal;
use super::select::{Selection, SignIn};
use super::visit::Visit;
use super::{Answer, forward, holding};
use crate::domain::risk::{self, Ask, Failure, Outcome};
use crate::inspect::cookie::Change;
use crate::policy::identity::Login;
use crate::proxy::Body;
use crate::service::identity::{Caller, Unidentified};
use crate::store::StoreError;
use crate::store::ledger::sessions::{Claim, CookieHash, Session};
use crate::util::clock::Time;
use crate::util::crypto;
use crate::util::limits::warn_seldom;

/// A user's sessions that may be withheld at once. Each is remembered until it would have lapsed.
const MAX_WITHHELD: i64 = 200;

/// For a request that reached only those patterns, or whose guards turned out not to apply.
pub(super) async fn handle(visit: &mut Visit<'_>, head: Parts, selection: Selection<'_>) -> Answer {
    if selection.is_sign_out {
        sign_out(visit, &head).await?;
    }
    match (visit.app().identity.login(), selection.sign_in) {
        (Some(login), Some(SignIn { name: Some(name), is_certain })) if !name.is_empty() => {
            attempt(visit, head, login, &name, is_certain).await
        }
        (_, Some(_)) => Ok(forward::guarded(visit, head, true).await?),
        (_, None) => forward::unguarded(visit, head).await,
    }
}

/// The session is forgotten before the app hears of it, so that nothing slips in between.
pub(super) async fn sign_out(visit: &Visit<'_>, head: &Parts) -> Result<(), StoreError> {
    let identifier = visit.identifier();
    let cookies = visit.app().identity.cookie().into_iter().flat_map(|name| name.lookalikes(&head.headers));
    for cookie in cookies.take(4) {
        Box::pin(identifier.sign_out(identifier.cookie_hash(&cookie))).await?;
    }
    Ok(())
}

/// A sign-in on its way to the app.
struct Attempt<'a> {
    login: &'a Login,
    scene: Scene,
    /// The cookie that the app is given, and whether it was reserved for this attempt.
    cookie: Option<(CookieHash, Claim)>,
    is_certain: bool,
}

async fn attempt<'a>(visit: &mut Visit<'a>, mut head: Parts, login: &'a Login, name: &str, is_certain: bool) -> Answer {
    let app = visit.app();
    visit.device();
    let attempt = match prepare(visit, &mut head, login, name, is_certain).await {
        Ok(attempt) => attempt,
        Err(_) if app.is_shadow => return Ok(forward::guarded(visit, head, true).await?),
        Err(refusal) => return Err(refusal),
    };
    let request = holding::Origin::of(&head, visit);
    let answer = forward::guarded(visit, head, true).await;
    let accepted = answer.as_ref().ok().and_then(|answer| attempt.accepted_cookie(visit, answer));
    let concluded = match (answer, accepted) {
        (Ok(answer), Some(cookie)) => return attempt.succeed(visit, request, answer, cookie).await,
        (Err(failure), _) if failure.was_written => return Err(failure.into()),
        (answer, _) => answer,
    };
    if let Err(error) = attempt.fail(visit, concluded.is_ok()).await {
        tracing::warn!(%error, "cannot record a failed sign-in");
    }
    Ok(concluded?)
}

async fn prepare<'a>(
    visit: &mut Visit<'a>,
    head: &mut Parts,
    login: &'a Login,
    name: &str,
    is_certain: bool,
) -> Result<Attempt<'a>, Refusal> {
    let (app, node, identifier) = (visit.app(), visit.node(), visit.identifier());
    let user = identifier
        .resolve(name)
        .await?
        .ok_or(Refusal::Malformed("the user name is blank, too long, or has control characters"))?;
    identifier.confirm(&user, &identifier.basic_names(&head.headers)?).await?;
    if !is_certain && !app.sign_in.is_shadow {
        return Err(Refusal::Malformed("sign in at the sign-in form's own address"));
    }
    let scene =
        Scene::new(visit, &head.headers, Caller::named(&user, u64::from_be_bytes(crypto::random())), Time::now());
    let cookie = match login.cookie.value(&head.headers) {
        Ok(None) => None,
        Ok(Some(value)) => {
            let asks = [Ask { route: &app.sign_in, fields: Default::default() }];
            let is_risky =
                |profile: &_| risk::assess(&scene.case(visit, &asks), profile).is_some_and(|it| !it.passes());
            let is_risky = !app.sign_in.is_shadow && node.history.read(scene.key(visit), is_risky).await?;
            let (app, hash, withhold_for) =
                (app.name.clone(), identifier.cookie_hash(&value), is_risky.then_some(login.lifetime));
            let claim = node.ledger.write(move |tx| match withhold_for {
                Some(_) if tx.withheld_count(&app, &user)? >= MAX_WITHHELD => Ok(Claim::Foreign),
                _ => tx.claim_cookie(&app, &user, &hash, withhold_for),
            });
            Some((hash, claim.await?))
        }
        Err(_) => Some((CookieHash::default(), Claim::Foreign)),
    };
    // Without the cookie, the app sees a new visitor: it has to check the password, and it cannot
    // turn somebody else's session into this user's.
    if matches!(cookie, Some((_, Claim::Foreign))) && !app.is_shadow {
        login.cookie.remove(&mut head.headers);
    }
    Ok(Attempt { login, scene, cookie: cookie.filter(|(_, claim)| *claim != Claim::Foreign), is_certain })
}

impl Attempt<'_> {
    /// The cookie of the session that the app has signed in, if it has.
    fn accepted_cookie(&self, visit: &Visit<'_>, answer: &Response<Body>) -> Option<CookieHash> {
        let before = self.cookie.map(|(hash, _)| hash);
        let after = match self.login.cookie.change(answer.headers()) {
            Some(Change::Set(value)) => Some(visit.identifier().cookie_hash(&value)),
            Some(Change::Cleared) => None,
            None => before,
        };
        let is_success = self.is_certain && self.login.is_success(answer.status(), answer.headers());
        if is_success && after.is_none() && !self.login.success.new_cookie {
            warn_seldom!(app = visit.app().name, "a sign-in succeeded, but no cookie fits `session_cookie`");
        }
        after.filter(|_| is_success && (after != before || !self.login.success.new_cookie))
    }

    async fn fail(&self, visit: &Visit<'_>, was_answered: bool) -> Result<(), StoreError> {
        let (app, node, scene) = (visit.app(), visit.node(), &self.scene);
        if let Some((cookie, Claim::Made)) = self.cookie {
            node.ledger.write(move |tx| tx.drop_claim(&cookie)).await?;
        }
        let note = |profile: &mut risk::profile::Profile| {
            profile.note_failure(app, Failure::SignIn, scene.now);
            profile.since.is_some()
        };
        // People type passwords into the name box, so a name that nobody has is not logged.
        if was_answered && self.is_certain && node.history.update(scene.key(visit), note).await? {
            scene.log_refusal(visit, &app.sign_in, "sign_in_failed");
        }
        Ok(())
    }

    async fn succeed(
        self,
        visit: &mut Visit<'_>,
        request: holding::Origin,
        answer: Response<Body>,
        cookie: CookieHash,
    ) -> Answer {
        let (app, node, scene) = (visit.app(), visit.node(), &self.scene);
        let asks = [Ask { route: &app.sign_in, fields: Default::default() }];
        let case = scene.case(visit, &asks);
        let decision = match node.history.update(scene.key(visit), |profile| risk::decide(&case, profile)).await {
            Err(error) if !app.sign_in.is_shadow => return Err(error.into()),
            decided => decided.ok().flatten().map(|(decision, _)| decision),
        };
        decision.iter().for_each(|decision| scene.log(visit, &asks, decision));
        let (name, user, lifetime) = (app.name.clone(), scene.caller.user.clone(), self.login.lifetime);
        let before = self.cookie.map(|(hash, _)| hash);
        if let Some(decision) = decision.filter(|decision| !decision.passes()) {
            // The app may have signed in the cookie that the client already has.
            if let Some(before) = before {
                node.ledger.write(move |tx| tx.withhold_cookie(&name, &user, &before, lifetime)).await?;
            }
            return match decision.outcome {
                Outcome::Deny => Err(Refusal::Denied),
                _ => holding::sign_in(visit, request, answer, scene, &decision, cookie).await,
            };
        }
        let session = Session { user, id: scene.caller.session, expires: scene.now + lifetime };
        let bound = node.ledger.write(move |tx| {
            let is_bound = tx.bind_cookie(&name, &cookie, &session)?;
            if let Some(before) = before.filter(|before| *before != cookie) {
                tx.retire_cookie(&before)?;
            }
            Ok::<_, StoreError>(is_bound)
        });
        match bound.await {
            Ok(true) => Ok(answer),
            _ if app.is_shadow => Ok(answer),
            Ok(false) => Err(Unidentified::Ambiguous.into()),
            Err(error) => Err(error.into()),
        }
    }
}
