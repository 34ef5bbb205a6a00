//! Users and their factors. No answer here holds a secret.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::call::{self, Call, Reply};
use super::change::{Audited, AuditedReply};
use super::error::Error;
use crate::domain::factors::totp::Totp;
use crate::domain::factors::{Factors, parse_email};
use crate::service::fraud;
use crate::service::notify::factors_changed;
use crate::store::Tx;
use crate::store::history::Key;
use crate::store::ledger::holds::HoldFilter;
use crate::store::sql::Page;
use crate::util::clock::{DAY, Time, parse_duration};

/// The latest holds in an export.
const MAX_EXPORTED: u64 = 10_000;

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
            factors.email = email
                .as_deref()
                .map(parse_email)
                .transpose()
                .map_err(|help| Error::invalid("email", help))?;
        }
        if let Some(secret) = self.totp_secret {
            let new = secret
                .as_deref()
                .map(Totp::parse)
                .transpose()
                .map_err(|help| Error::invalid("totp_secret", help))?;
            let old = factors.totp.take();
            factors.totp = new.map(|new| new.succeed(old));
        }
        for (provider, id) in self.provider_ids.unwrap_or_default() {
            factors.provider_ids.remove(&provider);
            if let Some(id) = id
                && !id.is_empty()
            {
                factors.provider_ids.insert(provider, id);
            }
        }
        let is_small = factors.provider_ids.len() <= 32
            && factors
                .provider_ids
                .iter()
                .all(|(name, id)| name.len() <= 64 && id.len() <= 2048);
        if !is_small {
            return Err(Error::invalid(
                "provider_ids",
                "the most is 32 ids of 2048 bytes",
            ));
        }
        Ok(())
    }
}

fn view(call: &Call, app: &str, user: &str, factors: &Factors) -> Value {
    let flags = call.shared.ledger.cache.flags(Key::of(app, user));
    json!({
        "app": app,
        "user": user,
        "email": factors.email,
        "enrolled": factors.is_enrolled(),
        "totp": factors.totp.is_some(),
        "passkeys": factors.passkeys.iter().map(|key| &key.name).collect::<Vec<_>>(),
        "recovery_codes": factors.recovery.len(),
        "invited_until": factors.invitation.map(|(_, expires)| expires.to_string()),
        "providers": factors.provider_ids.keys().collect::<Vec<_>>(),
        "locked_until": flags.lockout(Time::now()).map(|_| flags.locked_until.to_string()),
    })
}

pub(super) async fn list(call: &Call, app: &str) -> Reply {
    call.takes(&["enrolled", "page", "page_size"])?;
    let name = call.app(app)?.name.clone();
    let page = call.page()?;
    let is_enrolled = call.choice("enrolled", &[("true", true), ("false", false)])?;
    let (users, total) = call
        .shared
        .ledger
        .report(move |tx| tx.users(&name, is_enrolled, page))
        .await?;
    call::list(
        users
            .iter()
            .map(|(user, factors)| view(call, app, user, factors)),
        total,
    )
}

pub(super) async fn get(call: &Call, app: &str, user: &str) -> Reply {
    let (policy, user) = call.user(app, user)?;
    let name = user.clone();
    let factors = call
        .shared
        .ledger
        .read(move |tx| tx.factors(&policy.name, &name))
        .await?;
    call::ok(&view(
        call,
        app,
        &user,
        &factors.ok_or(Error::NotFound("user"))?,
    ))
}

/// Changes one user's factors and records who did, in one step.
async fn change<T: Send + 'static>(
    call: &Call,
    app: &str,
    user: &str,
    what: &'static str,
    change: impl FnOnce(&mut Tx<'_>, &str, &mut Factors) -> Result<T, Error> + Send + 'static,
) -> Result<Audited<(String, Factors, T)>, Error> {
    let (app, user) = call.user(app, user)?;
    let actor = call.actor.clone();
    let changed = call.commit(move |tx| {
        let mut factors = tx.factors(&app.name, &user)?.unwrap_or_default();
        let result = change(tx, &user, &mut factors)?;
        tx.save_factors(&app.name, &user, &factors)?;
        fraud::factors_changed(tx, &app, &user, &actor, what)?;
        Ok((user, factors, result))
    });
    changed.await
}

pub(super) async fn put(call: &Call, app: &str, user: &str) -> AuditedReply {
    let update: Update = call.json()?;
    let changed = change(call, app, user, "set", |_, _, factors| {
        update.apply(factors)
    })
    .await?;
    changed.reply(|(user, factors, ())| call::ok(&view(call, app, &user, &factors)))
}

pub(super) async fn unlock(call: &Call, app: &str, user: &str) -> AuditedReply {
    let (policy, user) = call.user(app, user)?;
    let name = user.clone();
    let factors = call.commit(move |tx| {
        tx.change_lockout_state(&policy.name, &name, |lockout_state| lockout_state.unlock())?;
        tx.change_lockout_state(
            &policy.name,
            &crate::domain::hold::anonymous_account(&name),
            |lockout_state| lockout_state.unlock(),
        )?;
        Ok(tx.factors(&policy.name, &name)?.unwrap_or_default())
    });
    factors
        .await?
        .reply(|factors| call::ok(&view(call, app, &user, &factors)))
}

/// Removes every factor but the address, and ends whatever they had approved.
pub(super) async fn reset(call: &Call, app: &str, user: &str) -> AuditedReply {
    let policy = call.app(app)?;
    let name = app.to_owned();
    let changed = change(call, app, user, "reset", move |tx, user, factors| {
        tx.factors(&name, user)?.ok_or(Error::NotFound("user"))?;
        *factors = Factors {
            email: factors.email.take(),
            ..Factors::default()
        };
        Ok(tx.revoke(&name, user, "the user's factors were reset")?)
    });
    changed.await?.reply(|(user, factors, ())| {
        factors_changed(
            call.shared.mailer.as_ref(),
            &policy,
            &user,
            &factors,
            "change-reset",
        );
        call::ok(&view(call, app, &user, &factors))
    })
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Invitation {
    expires_in: Option<String>,
}

/// The code is in this answer and nowhere else.
pub(super) async fn invite(call: &Call, app: &str, user: &str) -> AuditedReply {
    let lifetime = call
        .json::<Invitation>()?
        .expires_in
        .map_or(Ok(DAY * 7), |text| parse_duration(&text));
    let lifetime = lifetime.map_err(|help| Error::invalid("expires_in", help))?;
    let url = format!("{}/.stepgate/account", call.app(app)?.issuer());
    let invited = change(call, app, user, "invited", move |tx, _, factors| {
        Ok(factors.new_invitation(tx.vault, tx.now + lifetime))
    });
    invited.await?.reply(|(user, factors, code)| {
        let expires_at = factors.invitation.map(|(_, expires)| expires.to_string());
        call::ok(
            &json!({"app": app, "user": user, "code": code, "url": url, "expires_at": expires_at}),
        )
    })
}

/// All that is stored about a user, short of secrets and the decision log.
pub(super) async fn export(call: &Call, app: &str, user: &str) -> Reply {
    let (policy, user) = call.user(app, user)?;
    let name = user.clone();
    let stored = call.shared.ledger.report(move |tx| {
        let filter = HoldFilter {
            apps: Some(vec![policy.name.clone()]),
            user: Some(name.clone()),
            ..HoldFilter::default()
        };
        let (holds, _) = tx.holds(
            &filter,
            Page {
                offset: 0,
                size: MAX_EXPORTED,
            },
        )?;
        Ok((
            tx.factors(&policy.name, &name)?.unwrap_or_default(),
            holds,
            fraud::export(tx, &policy.name, &name)?,
        ))
    });
    let (factors, holds, fraud) = stored.await?;
    let history = call
        .shared
        .history
        .read(Key::of(app, &user), |profile| json!(profile))
        .await?;
    call::ok(&json!({
        "user": view(call, app, &user, &factors),
        "provider_ids": factors.provider_ids,
        "holds": holds.iter().map(super::holds::view).collect::<Vec<_>>(),
        "history": history,
        "fraud": fraud,
    }))
}

/// The history is in another store, so it is erased second: nothing is gone without a record. If
/// that step fails, the caller gets 503 and can ask again.
pub(super) async fn erase(call: &Call, app: &str, user: &str) -> AuditedReply {
    let (policy, user) = call.user(app, user)?;
    let name = user.clone();
    let erased = call.commit_bulk(move |tx| {
        tx.erase_user(&policy.name, &name)?;
        Ok(fraud::erase(tx, &policy.name, &name)?)
    });
    let erased = erased.await?;
    for name in [user.clone(), crate::domain::hold::anonymous_account(&user)] {
        call.shared
            .history
            .update(Key::of(app, &name), |profile| *profile = Default::default())
            .await?;
    }
    erased.reply(|()| call::ok(&json!({"app": app, "user": user, "erased": true})))
}
