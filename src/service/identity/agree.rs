//! Traces each of a request's credentials to a user, and requires them all to be the same.

use std::sync::Arc;

use http::HeaderMap;

use super::presented::{Presented, Request, Secret};
use super::whoami::AppClient;
use super::{Basis, Caller, Identifier, Unidentified, only_header};
use crate::domain::credential::CredentialKinds;
use crate::domain::token::device::Device;
use crate::domain::token::voucher::{Ancestor, Lineage};
use crate::policy::identity::CredentialKind;
use crate::store::StoreError;
use crate::store::ledger::sessions::{CookieHash, Owner};
use crate::util::clock::Time;
use crate::util::crypto;

/// What the ledger says of one secret and its ancestors.
#[derive(Default)]
pub(crate) struct Standing {
    /// It belongs to this user, and perhaps to nobody else.
    pub(crate) user: Option<Arc<str>>,
    /// It is signed in.
    pub(crate) session: Option<u64>,
    /// It may be someone else's too.
    pub(crate) is_doubtful: bool,
}

/// What the credentials so far have said.
#[derive(Default)]
struct Agreement {
    user: Option<Arc<str>>,
    session: Option<(Basis, u64)>,
    credentials: CredentialKinds,
}

impl Standing {
    /// The app issued it to a visitor, and no sign-in has used it.
    pub(crate) fn is_anonymous(&self) -> bool {
        self.user.is_none() && !self.is_doubtful
    }

    fn name(&mut self, user: Arc<str>) {
        self.is_doubtful |= self.user.as_ref().is_some_and(|own| *own != user);
        self.user.get_or_insert(user);
    }
}

impl Agreement {
    fn name(&mut self, user: &Arc<str>) -> Result<(), Unidentified> {
        match self.user.get_or_insert_with(|| Arc::clone(user)) == user {
            true => Ok(()),
            false => Err(Unidentified::Ambiguous),
        }
    }

    fn offer(&mut self, basis: Basis, session: u64) {
        if self.session.is_none_or(|(best, _)| basis < best) {
            self.session = Some((basis, session));
        }
    }
}

impl Identifier<'_> {
    /// The headers must have been cleaned, so that an identity header is from a trusted peer.
    pub(crate) async fn identify(
        self,
        request: Request<'_>,
        device: Device,
        now: Time,
        client: impl AppClient,
    ) -> Result<Caller, Unidentified> {
        let presented = self.presented(request);
        presented.require_certain()?;
        let mut agreement = Agreement::default();
        match self.only_session(&presented, now) {
            Some((user, session)) => {
                agreement.user = Some(user);
                agreement.offer(Basis::SignIn, session);
                agreement.credentials.add(CredentialKind::Cookie);
            }
            None if presented.secrets.is_empty() => {}
            None => Box::pin(self.trace(request, &presented, &mut agreement, now, client)).await?,
        }
        self.by_proxy(request.headers, device, &mut agreement)?;
        if let Some(user) = self.connection_user {
            agreement.name(user)?;
            agreement.offer(Basis::Device, device.0);
            agreement.credentials.add(CredentialKind::Connection);
        }

        let mut assurance = None;
        if let Some(jwt) = &self.app.identity.jwt
            && let Some(caller) = Box::pin(self.by_token(jwt, request.headers)).await?
        {
            agreement.name(&caller.user)?;
            agreement.offer(Basis::Token, caller.session);
            agreement.credentials.add(CredentialKind::Bearer);
            assurance = caller.assurance;
        }

        let (basis, session) = agreement.session.ok_or(Unidentified::Unknown)?;
        for (_, owner) in self.unlisted_owners(request.headers) {
            agreement.name(&owner)?;
        }
        let user = agreement.user.ok_or(Unidentified::Unknown)?;
        for names in [&presented.basic_names, &request.fields.names] {
            if !names.is_empty() {
                Box::pin(self.confirm(&user, names)).await?;
            }
        }
        Ok(Caller {
            user,
            session,
            basis,
            credentials: agreement.credentials,
            assurance,
        })
    }

    /// The usual request, which has one cookie of a session that is in memory.
    fn only_session(self, presented: &Presented<'_>, now: Time) -> Option<(Arc<str>, u64)> {
        let identity = &self.app.identity;
        if presented.secrets.len() != 1 || identity.whoami.is_some() || identity.login().is_none() {
            return None;
        }
        let cookie = presented.session_cookie()?;
        let session = self.ledger.cached_session(&cookie.hash)?;
        (session.expires > now).then_some((session.user, session.id))
    }

    fn by_proxy(
        self,
        headers: &HeaderMap,
        device: Device,
        agreement: &mut Agreement,
    ) -> Result<(), Unidentified> {
        let identity = &self.app.identity;
        let Some(name) = &identity.header else {
            return Ok(());
        };
        let Some(spelling) = only_header(headers, name)?.filter(|it| !it.is_empty()) else {
            return Ok(());
        };
        let user = str::from_utf8(spelling).ok();
        let user = user.and_then(|name| identity.canonical(name));
        agreement.name(&user.ok_or(Unidentified::Unknown)?.into())?;
        agreement.offer(Basis::Device, device.0);
        agreement.credentials.add(CredentialKind::Proxy);
        Ok(())
    }

    /// Keys go first, since a cookie may descend from one.
    async fn trace(
        self,
        request: Request<'_>,
        presented: &Presented<'_>,
        agreement: &mut Agreement,
        now: Time,
        client: impl AppClient,
    ) -> Result<(), Unidentified> {
        let (issued, keys): (Vec<_>, Vec<_>) =
            presented.secrets.iter().partition(|it| it.is_issued());
        let mut asked = Vec::new();
        for key in &keys {
            let user = self.ask_alone(key, request.headers, client).await?;
            let unknown = || Unidentified::UnknownKey(String::from_utf8_lossy(key.name).into());
            let user = user.ok_or_else(unknown)?;
            agreement.name(&user)?;
            agreement.credentials.add(key.kind);
            asked.push((key.hash, user));
        }

        let mut doubtful = Vec::new();
        let mut unproven = Vec::new();
        let mut unrecorded = None;
        let mut has_stray = false;
        for secret in &issued {
            let lineage = self.lineage(secret);
            let standing = self.standing(&lineage, &asked, now).await?;
            let root = lineage.root().unwrap_or(secret.hash);
            if !standing.is_anonymous() {
                agreement.credentials.add(secret.kind);
            }
            has_stray |= lineage.is_anonymous()
                && standing.session.is_none()
                && !presented.is_only_session(secret);
            let mut is_doubtful = standing.is_doubtful;
            // The app may have signed it in unseen, whatever it descends from.
            let mut is_unproven = is_doubtful || standing.session.is_none();
            if is_doubtful
                && let Some(user) = self.ask_alone(secret, request.headers, client).await?
            {
                agreement.name(&user)?;
                agreement.offer(Basis::Whoami, session_of(&root));
                asked.push((secret.hash, user));
                is_doubtful = false;
                is_unproven = false;
            }
            if is_unproven {
                unproven.push(*secret);
            }
            if is_doubtful {
                doubtful.push(*secret);
            }
            match (&standing.user, standing.session) {
                (_, Some(session)) => agreement.offer(Basis::SignIn, session),
                (None, None) => unrecorded = unrecorded.or(Some((root, secret.kind))),
                // It has been signed out, which no answer of the app's undoes.
                (Some(_), None) => {}
            }
            if let Some(user) = &standing.user {
                agreement.name(user)?;
            }
        }

        let named = self
            .ask_about(request.headers, &issued, &unproven, client)
            .await?;
        match &named {
            Some(user) => agreement.name(user)?,
            // What was issued to a visitor may have been signed in by a way that nobody has listed.
            None if has_stray => return Err(Unidentified::Unknown),
            // The session may descend from a cookie that the app has only now named.
            None => self.require_traced(&doubtful, &asked, now).await?,
        }
        if let Some((root, kind)) = unrecorded.filter(|_| named.is_some()) {
            agreement.offer(Basis::Whoami, session_of(&root));
            agreement.credentials.add(kind);
        }
        if let Some(key) = keys.first() {
            agreement.offer(Basis::Whoami, session_of(&key.hash));
        }
        Ok(())
    }

    async fn require_traced(
        self,
        secrets: &[&Secret<'_>],
        asked: &[(CookieHash, Arc<str>)],
        now: Time,
    ) -> Result<(), Unidentified> {
        for secret in secrets {
            if asked.is_empty()
                || self
                    .standing(&self.lineage(secret), asked, now)
                    .await?
                    .is_doubtful
            {
                return Err(Unidentified::Unknown);
            }
        }
        Ok(())
    }

    /// `asked` has the users that the app has named for this request's other credentials.
    pub(crate) async fn standing(
        self,
        lineage: &Lineage,
        asked: &[(CookieHash, Arc<str>)],
        now: Time,
    ) -> Result<Standing, StoreError> {
        let mut standing = Standing::default();
        let mut has_ended = false;
        for ancestor in lineage.ancestors() {
            match ancestor {
                Ancestor::Secret(hash) | Ancestor::Anonymous(hash) => {
                    match self.owner(hash, asked, now).await? {
                        Some(Owner { user, session }) => {
                            has_ended |= session.is_none() && asked.iter().all(|it| it.0 != *hash);
                            standing.session = standing.session.or(session);
                            standing.name(user);
                        }
                        None => standing.is_doubtful |= matches!(ancestor, Ancestor::Secret(_)),
                    }
                }
                Ancestor::Name(name) => match self.resolve(name).await? {
                    Some(user) => standing.name(user.into()),
                    None => standing.is_doubtful = true,
                },
                Ancestor::Unknown => standing.is_doubtful = true,
            }
        }
        // A name in a request is no sign-out, so the app may yet be asked whose the cookie is.
        if standing.session.is_none() && !has_ended && standing.is_doubtful {
            standing.user = None;
        }
        Ok(standing)
    }

    async fn owner(
        self,
        hash: &CookieHash,
        asked: &[(CookieHash, Arc<str>)],
        now: Time,
    ) -> Result<Option<Owner>, StoreError> {
        if let Some((_, user)) = asked.iter().find(|(known, _)| known == hash) {
            return Ok(Some(Owner {
                user: Arc::clone(user),
                session: None,
            }));
        }
        match self.app.identity.login() {
            Some(_) => self.ledger.owner(*hash, now).await,
            None => Ok(None),
        }
    }
}

fn session_of(hash: &CookieHash) -> u64 {
    u64::from_be_bytes(crypto::first(hash))
}
