//! Reserves the session that a sign-in comes with.
//!
//! An app may sign in the session cookie that the client already has, and nothing in its answer
//! can take that back. So a risky sign-in's cookie is withheld before the app hears of it.

use std::sync::Arc;
use std::time::Duration;

use super::admit::PreSession;
use crate::store::ledger::sessions::{Claim, CookieHash};
use crate::store::{Ledger, StoreError, Tx};

/// A user's sessions that may be withheld at once. Each is remembered until it would have expired.
const MAX_WITHHELD: i64 = 200;

/// The cookies that are reserved for one sign-in: the session's own, and perhaps its root.
#[derive(Clone, Default)]
pub(super) struct Claims {
    cookies: Vec<(CookieHash, Claim)>,
    pub(super) is_withheld: bool,
}

impl Claims {
    /// Nothing if the session is somebody else's.
    pub(super) async fn make(
        ledger: &Ledger,
        app: &str,
        user: &Arc<str>,
        session: &PreSession,
        withhold_for: Option<Duration>,
    ) -> Result<Option<Self>, StoreError> {
        let (app, user) = (app.to_owned(), Arc::clone(user));
        let hash = session.hash;
        // Whatever descends from an anonymous session has to become this user's with it.
        let root = Some(session.root).filter(|root| session.is_anonymous && *root != hash);
        let claim = move |tx: &mut Tx<'_>| {
            if withhold_for.is_some() && tx.withheld_count(&app, &user)? >= MAX_WITHHELD {
                return Ok(None);
            }
            let mut claims = Self {
                cookies: Vec::new(),
                is_withheld: withhold_for.is_some(),
            };
            for cookie in [hash].into_iter().chain(root) {
                match tx.claim_cookie(&app, &user, &cookie, withhold_for)? {
                    Claim::Foreign => return claims.drop_in(tx).map(|()| None),
                    claim => claims.cookies.push((cookie, claim)),
                }
            }
            Ok(Some(claims))
        };
        ledger.write(claim).await
    }

    pub(super) fn cookies(&self) -> Vec<CookieHash> {
        self.cookies.iter().map(|(cookie, _)| *cookie).collect()
    }

    /// For a sign-in that has failed, or that the app never saw.
    pub(super) async fn give_up(&self, ledger: &Ledger) -> Result<(), StoreError> {
        if self.made().next().is_none() {
            return Ok(());
        }
        let claims = self.clone();
        ledger.write(move |tx| claims.drop_in(tx)).await
    }

    /// For a sign-in that has turned out to be another user's than was expected.
    pub(super) async fn pass_to(&self, ledger: &Ledger, user: &Arc<str>) -> Result<(), StoreError> {
        let (claims, user) = (self.clone(), Arc::clone(user));
        ledger
            .write(move |tx| claims.made().try_for_each(|it| tx.pass_claim(it, &user)))
            .await
    }

    fn drop_in(&self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        self.made().try_for_each(|cookie| tx.drop_claim(cookie))
    }

    fn made(&self) -> impl Iterator<Item = &CookieHash> {
        let made = self.cookies.iter().filter(|it| it.1 == Claim::Made);
        made.map(|(cookie, _)| cookie)
    }
}
