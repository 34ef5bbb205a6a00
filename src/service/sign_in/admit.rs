//! What may go to the app beside a password.
//!
//! Some apps take a cookie or a key in place of the password, and answer as if it had been right.
//! The new session would then be bound to whatever name was typed. So the app gets nothing that
//! could be another user's.

use std::sync::Arc;

use http::request::Parts;

use super::{SignInError, SignIns};
use crate::domain::risk::shadow;
use crate::policy::App;
use crate::policy::identity::{CredentialKind, Login};
use crate::service::identity::fields::FieldCredentials;
use crate::service::identity::presented::{Request, Secret};
use crate::service::identity::whoami::AppClient;
use crate::service::identity::{Identifier, Unidentified};
use crate::store::StoreError;
use crate::store::ledger::sessions::{self, CookieHash};
use crate::util::clock::Time;

/// The session that the app is given.
pub(super) struct PreSession {
    pub(super) hash: CookieHash,
    /// Its first ancestor, by which its other cookies are known.
    pub(super) root: CookieHash,
    pub(super) is_anonymous: bool,
    pub(super) is_signed_in: bool,
    pub(super) owner: Option<Arc<str>>,
    pub(super) is_in_url: bool,
}

/// A cookie that would get in the way of anyone but its owner.
pub(super) struct Leftover {
    pub(super) name: Vec<u8>,
    pub(super) owner: Option<Arc<str>>,
    /// The sign-in may fail for want of it, so the client has to get a new one.
    pub(super) is_needed: bool,
}

#[derive(Default)]
pub(super) struct Admitted {
    pub(super) session: Option<PreSession>,
    pub(super) leftovers: Vec<Leftover>,
}

pub(super) struct Door<'a, C> {
    pub(super) app: &'a App,
    pub(super) login: &'a Login,
    pub(super) identifier: Identifier<'a>,
    pub(super) client: C,
    /// Nothing for a sign-in whose user a `whoami` will name.
    pub(super) user: Option<&'a str>,
    pub(super) now: Time,
}

impl<C: AppClient> Door<'_, C> {
    pub(super) async fn admit(
        &self,
        head: &mut Parts,
        fields: &FieldCredentials,
    ) -> Result<Admitted, SignInError> {
        let original = head.clone();
        let presented = self.identifier.presented(Request::new(&original, fields));
        let mut admitted = Admitted::default();
        if let Some(user) = self.user {
            if presented.is_incomplete {
                return Err(Unidentified::Ambiguous.into());
            }
            self.identifier
                .confirm(user, &presented.basic_names)
                .await?;
            self.remove_unlisted(user, head, &mut admitted);
        }
        let (sessions, others): (Vec<_>, Vec<_>) =
            presented.secrets.iter().partition(|it| it.is_session);
        for secret in others {
            self.admit_other(secret, head, &mut admitted).await?;
        }
        for secret in sessions {
            let is_in_url = secret.kind != CredentialKind::Cookie;
            let session = match &admitted.session {
                Some(first) if first.hash == secret.hash => continue,
                Some(_) => None,
                None if presented.has_ambiguous_cookie && !is_in_url => None,
                None => self.harmless_session(secret, head).await?,
            };
            match session {
                Some(session) => admitted.session = Some(session),
                None if is_in_url => return Err(SignInError::SessionInUrl),
                None => self.drop_session(head, &mut admitted),
            }
        }
        Ok(admitted)
    }

    /// Without its cookie, the app sees a new visitor: it has to check the password, and it cannot
    /// turn somebody else's session into this user's.
    pub(super) fn drop_session(&self, head: &mut Parts, admitted: &mut Admitted) {
        admitted.session = None;
        if !shadow::enforces_identity(self.app) {
            return;
        }
        let names = self.identifier.remove_cookie(&mut head.headers, &[]);
        admitted.leftovers.extend(names.into_iter().map(needed));
    }

    fn remove_unlisted(&self, user: &str, head: &mut Parts, admitted: &mut Admitted) {
        if shadow::enforces_identity(self.app) {
            let names = self
                .identifier
                .remove_others_cookies(&mut head.headers, user);
            admitted.leftovers.extend(names.into_iter().map(needed));
        }
    }

    async fn admit_other(
        &self,
        secret: &Secret<'_>,
        head: &mut Parts,
        admitted: &mut Admitted,
    ) -> Result<(), Unidentified> {
        if secret.kind != CredentialKind::Cookie {
            let Some(user) = self.user else {
                return Ok(());
            };
            let owner = self
                .identifier
                .ask_alone(secret, &head.headers, self.client)
                .await?;
            return match owner.as_deref() == Some(user) {
                true => Ok(()),
                false => Err(Unidentified::Ambiguous),
            };
        }
        let lineage = self.identifier.lineage(secret);
        let standing = self.identifier.standing(&lineage, &[], self.now).await?;
        if self.user.is_some() && shadow::enforces_identity(self.app) {
            self.identifier
                .remove_cookie(&mut head.headers, secret.name);
        }
        admitted.leftovers.push(Leftover {
            name: secret.name.to_vec(),
            owner: standing.user.filter(|_| !standing.is_doubtful),
            is_needed: false,
        });
        Ok(())
    }

    /// Nothing if the session may be signed in as someone else.
    async fn harmless_session(
        &self,
        secret: &Secret<'_>,
        head: &Parts,
    ) -> Result<Option<PreSession>, Unidentified> {
        let lineage = self.identifier.lineage(secret);
        let standing = self.identifier.standing(&lineage, &[], self.now).await?;
        let is_own = !standing.is_doubtful && standing.user.as_deref() == self.user;
        let is_harmless = match self.user {
            None => true,
            Some(_) if is_own || standing.is_anonymous() => true,
            Some(user)
                if self.app.identity.whoami.is_some() && secret.kind == CredentialKind::Cookie =>
            {
                let named = self
                    .identifier
                    .ask_with_cookies(&head.headers, self.client)
                    .await?;
                named.is_none_or(|named| *named == *user)
            }
            // In shadow mode the app gets it anyway, and nobody should be signed out for that.
            Some(_) => {
                standing.user.is_none()
                    && (self.login.keeps_unknown_session || !shadow::enforces_identity(self.app))
            }
        };
        Ok(is_harmless.then(|| PreSession {
            hash: secret.hash,
            root: lineage.root().unwrap_or(secret.hash),
            is_anonymous: lineage.is_anonymous(),
            is_signed_in: standing.session.is_some(),
            owner: standing.user,
            is_in_url: secret.kind != CredentialKind::Cookie,
        }))
    }
}

impl SignIns {
    /// The name that a session gave in the first of a sign-in's two requests.
    pub(crate) async fn name_given(
        &self,
        app: &App,
        identifier: Identifier<'_>,
        request: Request<'_>,
    ) -> Result<Option<String>, StoreError> {
        let presented = identifier.presented(request);
        let session = presented.secrets.iter().find(|it| it.is_session);
        let Some(root) = session.and_then(|it| identifier.lineage(it).root()) else {
            return Ok(None);
        };
        let owner = self.ledger.owner(name_key(app, &root), Time::now()).await?;
        Ok(owner.map(|owner| owner.user.to_string()))
    }

    /// A session gets one name for life, since the gateway cannot see which of two the app took.
    pub(super) async fn give_name(
        &self,
        app: &App,
        user: &str,
        root: &CookieHash,
    ) -> Result<bool, StoreError> {
        let key = name_key(app, root);
        let lifetime = app.identity.lifetime();
        let (app, user) = (app.name.clone(), user.to_owned());
        self.ledger
            .write(move |tx| tx.note_name(&app, &user, &key, lifetime))
            .await
    }
}

fn name_key(app: &App, root: &CookieHash) -> CookieHash {
    sessions::named_hash(&app.name, b" name", root)
}

fn needed(name: Vec<u8>) -> Leftover {
    Leftover {
        name,
        owner: None,
        is_needed: true,
    }
}
