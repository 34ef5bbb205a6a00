//! A connection to the app that NTLM or Negotiate has signed in, as a request's credential.
//!
//! The gateway reads no token. It asks the app whose connection it is, on that connection, and lets
//! the client answer the app's challenges. What the app says holds for one request.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};

use super::forward::Destination;
use crate::domain::token::voucher::Vouchers;
use crate::inspect::handshake;
use crate::policy::identity::Whoami;
use crate::proxy::{Body, ForwardError, Outgoing, Reserved};
use crate::service::identity::{Unidentified, whoami};
use crate::util::limits::warn_throttled;

/// Which connection to the app a request goes on.
#[derive(Default)]
pub(super) enum ConnectionChoice {
    /// Its client's own if there is one, and else any.
    #[default]
    Any,
    /// One that nobody has signed in.
    Shared,
    Asked(Box<AskedConnection>),
}

/// The client's connection, if it has one, and what the app has said of it.
pub(super) struct AskedConnection {
    reserved: Option<Reserved>,
    /// Nobody, if the client has not signed in and the app does not ask it to.
    user: Result<Option<Arc<str>>, Unidentified>,
    /// The app's last word in a handshake, by which it may prove itself to the client.
    pub(super) last_tokens: Vec<HeaderValue>,
}

impl ConnectionChoice {
    /// The user whom the app has named for the connection.
    pub(super) fn user(&self) -> Option<Arc<str>> {
        match self {
            Self::Asked(asked) => asked.user().ok()?,
            Self::Any | Self::Shared => None,
        }
    }

    /// Sends the request on the chosen connection. On a reserved one, it is never repeated.
    pub(super) async fn send(
        self,
        to: Destination<'_>,
        request: Box<Request<Outgoing>>,
        may_repeat: bool,
    ) -> Result<Response<Body>, ForwardError> {
        let forward = match self {
            Self::Any => to.forward(),
            Self::Shared => to.forward().unpinned(),
            Self::Asked(asked) => match asked.into_reserved() {
                Some(reserved) => return Box::pin(reserved.send(to.forward(), request)).await,
                None => to.forward().unpinned(),
            },
        };
        forward.send(request, may_repeat).await
    }
}

impl AskedConnection {
    /// Passes on the request's step in a handshake, if it takes one.
    pub(super) async fn ask(to: Destination<'_>, whoami: &Whoami, head: &Parts) -> Self {
        let mut asked = Self {
            reserved: None,
            user: Ok(None),
            last_tokens: Vec::new(),
        };
        asked.user = asked.identify(to, whoami, head).await;
        asked
    }

    pub(super) fn user(&self) -> Result<Option<Arc<str>>, Unidentified> {
        self.user.clone()
    }

    /// Nothing if the request is to go on a connection that nobody has signed in. One that has a
    /// user always gets its own, even if that has been lost, so that it goes on no other.
    fn into_reserved(self) -> Option<Reserved> {
        let has_user = matches!(self.user, Ok(Some(_)));
        self.reserved.filter(|it| has_user || it.has_connection())
    }

    /// The connection, for a request that must not be spent in vain. Nothing if nobody has signed it in.
    pub(super) async fn into_confirmed(
        mut self,
        to: Destination<'_>,
        head: &Parts,
        user: &str,
    ) -> Result<Option<Reserved>, Unidentified> {
        let (Some(whoami), Some(_)) = (&to.app().identity.connection, self.user()?) else {
            return Ok(None);
        };
        self.confirm(to, whoami, head, user).await?;
        Ok(self.reserved)
    }

    /// Fails unless the connection is still open, and signed in as `user` with no header's help.
    async fn confirm(
        &mut self,
        to: Destination<'_>,
        whoami: &Whoami,
        head: &Parts,
        user: &str,
    ) -> Result<(), Unidentified> {
        match self.name(to, whoami, question(to, whoami, head)).await? {
            Some(named) if *named == *user => Ok(()),
            Some(_) => Err(Unidentified::OtherUser),
            None => Err(Unidentified::Unknown),
        }
    }

    async fn identify(
        &mut self,
        to: Destination<'_>,
        whoami: &Whoami,
        head: &Parts,
    ) -> Result<Option<Arc<str>>, Unidentified> {
        let mut question = question(to, whoami, head);
        let step = handshake::step(&head.headers);
        if let Some(line) = step {
            question.headers_mut().insert(AUTHORIZATION, line.clone());
        }
        // The client's own method and target tell its handshakes apart.
        let mut original = question.clone();
        *original.method_mut() = head.method.clone();
        *original.uri_mut() = head.uri.clone();
        let reserved = Reserved::take(to.forward(), &original).await;
        self.reserved = Some(reserved.map_err(|_| Unidentified::ProviderUnavailable)?);

        let user = self.name(to, whoami, question).await?;
        if let (Some(user), Some(_)) = (&user, step) {
            let confirmed = self.confirm(to, whoami, head, user).await;
            if matches!(confirmed, Err(Unidentified::Challenged(_))) {
                warn_throttled!(
                    app = to.app().name,
                    "a connection to the app does not stay signed in after its handshake"
                );
            }
            confirmed?;
        }
        Ok(user)
    }

    /// A user only if the connection on which the app has named them is still open.
    async fn name(
        &mut self,
        to: Destination<'_>,
        whoami: &Whoami,
        question: Request<()>,
    ) -> Result<Option<Arc<str>>, Unidentified> {
        let mut plain = question.clone();
        plain.headers_mut().remove(AUTHORIZATION);
        let is_step = question.headers().contains_key(AUTHORIZATION);
        let was_own = is_step || self.has_connection();
        let mut answer = self.send(to, question).await?;
        if is_step {
            self.last_tokens = challenges(&answer);
        }
        if was_own && !self.has_connection() {
            // The app has closed it, as some do after so many requests. The client starts again.
            answer = self.send(to, plain).await?;
        }
        let identifier = to.identifier(Vouchers::default());
        match (
            identifier.read_answer(whoami, answer).await?,
            self.has_connection(),
        ) {
            (Some(user), true) => Ok(Some(user)),
            (None, false) => Ok(None),
            // Somebody whom the app does not name; or a user of a connection that anybody may get.
            (None, true) | (Some(_), false) => Err(Unidentified::Unknown),
        }
    }

    /// Fails if the app challenges the client.
    async fn send(
        &mut self,
        to: Destination<'_>,
        question: Request<()>,
    ) -> Result<Response<Bytes>, Unidentified> {
        let reserved = self.reserved.as_mut().ok_or(Unidentified::Unknown)?;
        let asking = reserved.ask(to.forward(), question, whoami::MAX_ANSWER_BYTES);
        let Ok(Ok(answer)) = tokio::time::timeout(whoami::TIMEOUT, asking).await else {
            return Err(Unidentified::ProviderUnavailable);
        };
        if answer.status() == StatusCode::UNAUTHORIZED {
            return Err(Unidentified::Challenged(challenges(&answer).into()));
        }
        Ok(answer)
    }

    fn has_connection(&self) -> bool {
        self.reserved.as_ref().is_some_and(Reserved::has_connection)
    }
}

/// It has no cookies, so that only the connection can name a user.
fn question(to: Destination<'_>, whoami: &Whoami, head: &Parts) -> Request<()> {
    let mut question = whoami::question(whoami, &head.headers);
    to.add_forwarded(question.headers_mut());
    question
}

fn challenges(answer: &Response<Bytes>) -> Vec<HeaderValue> {
    let lines = answer.headers().get_all(WWW_AUTHENTICATE);
    lines.iter().cloned().collect()
}
