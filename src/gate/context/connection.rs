//! How a request comes to have a connection to the app as its credential.

use std::sync::Arc;

use http::request::Parts;

use super::RequestContext;
use crate::gate::connection::{AskedConnection, ConnectionChoice};
use crate::inspect::handshake;
use crate::service::identity::Unidentified;

impl RequestContext<'_> {
    /// Takes a step of a handshake out of the request, and to the app. Fails if the app wants another.
    ///
    /// This comes before the body is read, since some clients send none until the last step.
    pub(in crate::gate) async fn shake_hands(
        &mut self,
        head: &mut Parts,
    ) -> Result<(), Unidentified> {
        if self.app().identity.connection.is_none() || handshake::step(&head.headers).is_none() {
            return Ok(());
        }
        let user = self.connection_user(head).await;
        handshake::remove_steps(&mut head.headers);
        match user {
            Err(challenge @ Unidentified::Challenged(_)) => Err(challenge),
            // Any other failure counts only where the request has to be identified.
            _ => Ok(()),
        }
    }

    /// The user of the client's connection, where the policy lists one. The first call sets that
    /// connection apart for this request.
    pub(in crate::gate) async fn connection_user(
        &mut self,
        head: &Parts,
    ) -> Result<Option<Arc<str>>, Unidentified> {
        let Some(whoami) = &self.app().identity.connection else {
            return Ok(None);
        };
        if let ConnectionChoice::Asked(asked) = &self.connection {
            return asked.user();
        }
        let mut asked =
            Box::new(Box::pin(AskedConnection::ask(self.destination(), whoami, head)).await);
        self.client
            .pass_on_tokens(std::mem::take(&mut asked.last_tokens));
        let user = asked.user();
        self.connection = ConnectionChoice::Asked(asked);
        user
    }

    /// Keeps the request off any connection that is signed in as a user whom nobody has checked.
    pub(in crate::gate) fn avoid_unchecked_connection(&mut self) {
        if matches!(self.connection, ConnectionChoice::Any)
            && self.app().identity.heeds_connections()
        {
            self.connection = ConnectionChoice::Shared;
        }
    }

    pub(in crate::gate) fn take_asked_connection(&mut self) -> Option<Box<AskedConnection>> {
        match std::mem::take(&mut self.connection) {
            ConnectionChoice::Asked(asked) => Some(asked),
            ConnectionChoice::Any | ConnectionChoice::Shared => None,
        }
    }
}
