//! Named tokens. An owner who is limited to some apps manages only tokens within those apps.

use serde::Deserialize;
use serde_json::json;

use super::call::{self, Call, Reply};
use super::change::AuditedReply;
use super::error::Error;
use crate::domain::audit::{AuditRecord, GATEWAY};
use crate::domain::fraud::event::joined;
use crate::domain::operator::{Operator, Role, Token};
use crate::util::clock::Time;
use crate::util::clock::{DAY, parse_duration};
use crate::util::text::printable;

const MAX_TOKENS: usize = 5000;
const MAX_ALIASES: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    name: String,
    role: String,
    apps: Option<Vec<String>>,
    #[serde(default)]
    users: Vec<String>,
    expires_in: Option<String>,
}

impl Wanted {
    fn holder(self, call: &Call) -> Result<Operator, Error> {
        let Self {
            name,
            role,
            apps,
            mut users,
            ..
        } = self;
        let is_plain = name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_-.@".contains(&byte));
        if !is_plain || !(1..=64).contains(&name.len()) || name.starts_with('.') {
            return Err(Error::invalid(
                "name",
                "expected up to 64 letters, digits, `_`, `-`, `.` and `@`",
            ));
        }
        if name == GATEWAY || name == Operator::owner().name {
            return Err(Error::invalid(
                "name",
                "the audit trail gives that name a meaning of its own",
            ));
        }
        if users.len() > MAX_ALIASES || users.iter().any(|user| user.len() > 256) {
            return Err(Error::invalid(
                "users",
                format!("the most is {MAX_ALIASES} names of 256 bytes"),
            ));
        }
        users.push(name.clone());
        let holder = Operator {
            name,
            role: Role::parse(&role).map_err(|help| Error::invalid("role", help))?,
            apps,
            users,
        };
        if !manages(&call.operator, &holder) {
            return Err(Error::Forbidden(
                "a token cannot be for more apps than its maker's".to_owned(),
            ));
        }
        if holder.apps.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::invalid(
                "apps",
                "name at least one, or leave it out for every app",
            ));
        }
        match holder
            .apps
            .iter()
            .flatten()
            .find(|app| call.app(app).is_err())
        {
            Some(app) => Err(Error::invalid(
                "apps",
                format!("there is no app `{}`", printable(app, 64)),
            )),
            None => Ok(holder),
        }
    }
}

fn manages(owner: &Operator, holder: &Operator) -> bool {
    holder.apps.as_ref().map_or(owner.apps.is_none(), |apps| {
        apps.iter().all(|app| owner.sees(app))
    })
}

pub(super) async fn list(call: &Call) -> Reply {
    call.takes(&[])?;
    let mut tokens = call.shared.ledger.report(|tx| tx.admin_tokens()).await?;
    tokens.retain(|token| manages(&call.operator, &token.holder));
    call::list(
        tokens.iter().map(|token| token.view(Time::now())),
        tokens.len() as i64,
    )
}

pub(super) async fn create(call: &Call) -> AuditedReply {
    let request: Wanted = call.json()?;
    let lifetime = request
        .expires_in
        .as_deref()
        .map_or(Ok(DAY * 90), parse_duration);
    let lifetime = lifetime.map_err(|help| Error::invalid("expires_in", help))?;
    let holder = request.holder(call)?;
    let actor = call.actor.clone();
    let version = call.shared.policy.load().version.clone();
    let created = call.commit(move |tx| {
        let tokens = tx.admin_tokens()?;
        match tokens.iter().find(|token| token.holder.name == holder.name) {
            Some(old) if old.is_live(tx.now) => {
                return Err(Error::Conflict("a token has that name".to_owned()));
            }
            None if tokens.len() >= MAX_TOKENS => {
                return Err(Error::Conflict("there are too many tokens".to_owned()));
            }
            _ => {}
        }
        let (token, secret) = Token::issue(holder, &actor, lifetime, tx.now);
        tx.save_admin_token(&token)?;
        tx.audit(AuditRecord::new(
            "admin",
            &actor,
            &version,
            json!({"call": "POST /v1/tokens", "token": token.view(tx.now)}),
        ))?;
        Ok(joined(token.view(tx.now), json!({"token": secret})))
    });
    created.await?.reply(|token| call::ok(&token))
}

pub(super) async fn revoke(call: &Call, name: &str) -> AuditedReply {
    let name = name.to_owned();
    let owner = call.operator.clone();
    let version = call.shared.policy.load().version.clone();
    let revoked = call.commit(move |tx| {
        let found = tx
            .admin_tokens()?
            .into_iter()
            .find(|it| it.holder.name == name && manages(&owner, &it.holder));
        let mut token = found.ok_or(Error::NotFound("token"))?;
        token.revoked.get_or_insert(tx.now);
        tx.save_admin_token(&token)?;
        tx.audit(AuditRecord::new(
            "admin",
            &owner.name,
            &version,
            json!({"call": "DELETE /v1/tokens/{id}", "id": name}),
        ))?;
        Ok(token.view(tx.now))
    });
    revoked.await?.reply(|token| call::ok(&token))
}
