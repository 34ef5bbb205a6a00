//! Signs `Stepgate-Token`, and publishes the keys that check it.

use std::sync::Arc;

use serde_json::Value;

use crate::domain::token::Claims;
use crate::domain::token::keys::KeyError;
use crate::policy::App;
use crate::store::ledger::cache::LedgerCache;
use crate::util::clock::Time;

pub(crate) struct Signer {
    pub(crate) ledger_cache: Arc<LedgerCache>,
}

impl Signer {
    pub(crate) fn sign(
        &self,
        app: &App,
        claims: &Claims<'_>,
        now: Time,
    ) -> Result<String, KeyError> {
        self.ledger_cache
            .keys
            .load()
            .sign(&app.step_up.signing, claims, now)
    }

    pub(crate) fn jwks(&self, app: &App, now: Time) -> Value {
        self.ledger_cache
            .keys
            .load()
            .jwks(&app.step_up.signing, now)
    }
}
