//! Tells from the app's answer whether it has signed anyone in, and whom.

use std::sync::Arc;

use super::answer::Answer;
use super::{SignIn, Step};
use crate::inspect::cookie::{self, SetCookies};
use crate::service::identity::Unidentified;
use crate::service::identity::follow::{Issued, Role};
use crate::service::identity::whoami::AppClient;
use crate::store::ledger::sessions::{CookieHash, SignInCookies};

pub(crate) enum Judgement {
    Accepted(Arc<str>, SignInCookies),
    /// Nobody has been signed in.
    Refused,
    /// The answer fits neither success nor failure, so the typed user may have been signed in.
    Unclear,
}

impl SignIn<'_> {
    pub(crate) async fn judge(
        &self,
        answer: &Answer<'_>,
        issued: &[Issued],
        client: impl AppClient,
    ) -> Result<Judgement, Unidentified> {
        if self.step == Step::Name {
            return Ok(Judgement::Refused);
        }
        let login = self.login;
        let before = self.session_before();
        let after = self.session_after(issued);
        let is_changed = after.is_some() && after != before;
        let is_failure = login.failure.as_ref().is_some_and(|it| answer.fits(it));
        let is_success = self.step == Step::Password
            && login.success.as_ref().is_some_and(|it| answer.fits(it))
            && (is_changed || !login.needs_new_cookie);
        let typed = (is_success && !is_failure).then(|| Arc::clone(&self.facts.caller.user));

        // Without `failure`, a page is taken for the form, shown again.
        let may_be_success = answer.status.is_redirection() || login.failure.is_some();

        let Some(session) = after else {
            if is_success && !is_failure {
                self.warn_of_missing_cookie();
            }
            return Ok(self.unless_issued(issued, is_failure));
        };
        let user = match &self.app.identity.whoami {
            _ if !self.is_certain => return Ok(Judgement::Unclear),
            Some(_) => match self.ask_whom(answer, client).await?.or(typed) {
                // A wrong password from someone who is signed in leaves them so.
                Some(user)
                    if !is_success
                        && self.step == Step::Password
                        && self.is_signed_in_as(&user) =>
                {
                    return Ok(Judgement::Refused);
                }
                Some(user) => user,
                None if self.step == Step::Callback => return Ok(Judgement::Refused),
                None => return Ok(self.unless_issued(issued, is_failure)),
            },
            None => match typed {
                Some(user) => user,
                None if is_success => return Ok(Judgement::Unclear),
                None if !is_failure && may_be_success && self.claims.is_withheld => {
                    return Ok(Judgement::Unclear);
                }
                None => return Ok(self.unless_issued(issued, is_failure)),
            },
        };
        Ok(Judgement::Accepted(user, self.cookies(session, issued)))
    }

    /// Whether an unclear answer can go to the client once its cookies are taken out.
    pub(crate) fn can_disarm(&self, answer: &Answer<'_>, issued: &[Issued]) -> bool {
        let mut secrets = self
            .new_credentials(issued)
            .filter_map(|it| it.value.as_ref());
        self.login.failure.is_none()
            && (answer.looks_like_failure() || self.new_credentials(issued).next().is_none())
            && !secrets.any(|(value, _)| answer.gives_away(value))
    }

    /// Whether an unclear answer suggests that the session which came with it has been signed in.
    ///
    /// A redirect may be a success that the client has steered. A wrong password may get a new
    /// session cookie, but hardly another credential.
    pub(crate) fn hints_at_success(&self, answer: &Answer<'_>, issued: &[Issued]) -> bool {
        answer.status.is_redirection() || self.new_credentials(issued).any(Issued::sets_listed)
    }

    fn unless_issued(&self, issued: &[Issued], is_failure: bool) -> Judgement {
        match is_failure || self.new_credentials(issued).next().is_none() {
            true => Judgement::Refused,
            false => Judgement::Unclear,
        }
    }

    fn new_credentials<'i>(&self, issued: &'i [Issued]) -> impl Iterator<Item = &'i Issued> {
        let before = self.session_before();
        let set = issued
            .iter()
            .filter(|it| it.is_credential() && it.value.is_some());
        set.filter(move |it| it.hash() != before)
    }

    fn session_before(&self) -> Option<CookieHash> {
        self.admitted.session.as_ref().map(|it| it.hash)
    }

    fn session_after(&self, issued: &[Issued]) -> Option<CookieHash> {
        let mut sessions = issued
            .iter()
            .filter(|it| it.role == Role::Session)
            .peekable();
        match sessions.peek() {
            Some(_) => sessions.rev().find_map(Issued::hash),
            None => self.session_before(),
        }
    }

    fn is_signed_in_as(&self, user: &Arc<str>) -> bool {
        let session = self.admitted.session.as_ref();
        session.is_some_and(|it| it.is_signed_in && it.owner.as_ref() == Some(user))
    }

    async fn ask_whom(
        &self,
        answer: &Answer<'_>,
        client: impl AppClient,
    ) -> Result<Option<Arc<str>>, Unidentified> {
        let mut headers = self.sent.headers.clone();
        SetCookies::of(answer.headers).apply(&mut headers);
        self.identifier.ask_with_cookies(&headers, client).await
    }

    fn cookies(&self, session: CookieHash, issued: &[Issued]) -> SignInCookies {
        // An app may set a cookie again only because it was sent, whoever it belongs to.
        let was_sent = |cookie: &Issued| {
            let mut sent = cookie::lines(&self.sent.headers).flat_map(cookie::readings);
            let value = cookie.value.as_ref().map(|(value, _)| value.as_slice());
            sent.any(|(_, own)| Some(&*cookie::plain(own)) == value)
        };
        let hashes = |role| {
            let new = issued.iter().filter(|it| it.role == role && !was_sent(it));
            new.filter_map(Issued::hash).collect::<Vec<_>>()
        };
        let mut credentials = hashes(Role::Listed);
        let claimed = self.claims.cookies();
        if let Some((_, root)) = claimed.split_first().filter(|(own, _)| **own == session) {
            credentials.extend(root);
        }
        SignInCookies {
            session,
            credentials,
            unlisted: hashes(Role::Unlisted),
        }
    }
}
