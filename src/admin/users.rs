//! Users and their factors. No answer here holds a secret.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::call::{self, Call, Error, Reply};
use crate::clock::Time;
use crate::store::StoreError;
use crate::store::history::Key;
use crate::verify::factors::{Factors, parse_email};
use crate::verify::totp::Totp;

/// A key that is absent stays as it is, and one that is null is removed.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Update {
    #[serde(deserialize_with = "present")]
    email: Option<Option<String>>,
    #[serde(deserialize_with = "present")]
    totp_secret: Option<Option<String>>,
    provider_ids: Option<BTreeMap<String, Option<String>>>,
}

fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(from).map(Some)
}

impl Update {
    pub(super) fn apply(self, factors: &mut Factors) -> Result<(), Error> {
        if let Some(email) = self.email {
            factors.email =
                email.as_deref().map(parse_email).transpose().map_err(|help| Error::invalid("email", help))?;
        }
        if let Some(secret) = self.totp_secret {
            let new =
                secret.as_deref().map(Totp::parse).transpose().map_err(|help| Error::invalid("totp_secret", help))?;
            let old = factors.totp.take();
            factors.totp = new.map(|new| new.succeed(old));
        }
        for (provider, id) in self.provider_ids.unwrap_or_default() {
            factors.provider_ids.remove(&provider);
            factors.provider_ids.extend(id.filter(|id| !id.is_empty()).map(|id| (provider, id)));
        }
        let is_small = factors.provider_ids.len() <= 32
            && factors.provider_ids.iter().all(|(name, id)| name.len() <= 64 && id.len() <= 2048);
        is_small.then_some(()).ok_or_else(|| Error::invalid("provider_ids", "the most is 32 ids of 2048 bytes"))
    }
}

fn view(call: &Call<'_>, app: &str, user: &str, factors: &Factors) -> Value {
    let marks = call.node.ledger.known.marks(Key::of(app, user));
    json!({
        "app": app,
        "user": user,
        "email": factors.email,
        "enrolled": factors.is_enrolled(),
        "totp": factors.totp.is_some(),
        "providers": factors.provider_ids.keys().collect::<Vec<_>>(),
        "locked_until": marks.lockout(Time::now()).map(|_| marks.locked_until.to_string()),
    })
}

pub(super) async fn list(call: &Call<'_>, app: &str) -> Reply {
    call.takes(&["enrolled", "page", "page_size"])?;
    let (name, page) = (call.app(app)?.name.clone(), call.page()?);
    let is_enrolled = call.choice("enrolled", &[("true", true), ("false", false)])?;
    let (users, total) = call.node.ledger.report(move |tx| tx.users(&name, is_enrolled, page)).await?;
    call::list(users.iter().map(|(user, factors)| view(call, app, user, factors)), total)
}

pub(super) async fn get(call: &Call<'_>, app: &str, user: &str) -> Reply {
    let (policy, user) = call.user(app, user)?;
    let name = user.clone();
    let factors = call.node.ledger.read(move |tx| tx.factors(&policy.name, &name)).await?;
    call::ok(&view(call, app, &user, &factors.ok_or(Error::NotFound("user"))?))
}

pub(super) async fn put(call: &Call<'_>, app: &str, user: &str) -> Reply {
    let ((policy, user), update) = (call.user(app, user)?, call.json::<Update>()?);
    let name = user.clone();
    let factors = call.node.ledger.write(move |tx| {
        let mut factors = tx.factors(&policy.name, &name)?.unwrap_or_default();
        update.apply(&mut factors)?;
        Ok::<_, Error>(tx.save_factors(&policy.name, &name, &factors).map(|()| factors)?)
    });
    call::ok(&view(call, app, &user, &factors.await?))
}

pub(super) async fn unlock(call: &Call<'_>, app: &str, user: &str) -> Reply {
    let (policy, user) = call.user(app, user)?;
    let name = user.clone();
    let factors = call.node.ledger.write(move |tx| {
        tx.change_standing(&policy.name, &name, |standing| standing.unlock())?;
        tx.change_standing(&policy.name, &crate::hold::strangers(&name), |standing| standing.unlock())?;
        Ok::<_, StoreError>(tx.factors(&policy.name, &name)?.unwrap_or_default())
    });
    call::ok(&view(call, app, &user, &factors.await?))
}

pub(super) async fn erase(_call: &Call<'_>, _app: &str, _user: &str) -> Reply {
    Err(Error::NotFound("route"))
}

pub(super) async fn reset(_call: &Call<'_>, _app: &str, _user: &str) -> Reply {
    Err(Error::NotFound("route"))
}

pub(super) async fn invite(_call: &Call<'_>, _app: &str, _user: &str) -> Reply {
    Err(Error::NotFound("route"))
}

pub(super) async fn export(_call: &Call<'_>, _app: &str, _user: &str) -> Reply {
    Err(Error::NotFound("route"))
}
