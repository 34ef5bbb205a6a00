//! The company's identity provider as a method: ID tokens from OpenID Connect's code flow, and
//! access tokens that a client has stepped up by itself (RFC 9470).

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Factors;
use crate::domain::hold::Hold;
use crate::domain::proof::{Miss, Proof};
use crate::policy::App;
use crate::policy::methods::AuthMethod;
use crate::util::clock::Time;
use crate::util::crypto;

/// How far before the challenge an authentication may seem to lie, for clocks that differ.
const MAX_EARLY: Duration = Duration::from_secs(5);
const SKEW: Duration = Duration::from_secs(30);

pub(crate) type Claims = Map<String, Value>;

/// One trip to the provider. It is kept in its hold.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Flow {
    pub(crate) provider: String,
    /// The hold's id, a dot, and a secret.
    pub(crate) state: String,
    pub(crate) nonce: String,
    pub(crate) code_verifier: String,
    pub(crate) redirect_uri: String,
    pub(crate) began: Time,
    pub(crate) endpoints: Endpoints,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Endpoints {
    pub(crate) issuer: String,
    pub(crate) authorization_endpoint: String,
    pub(crate) token_endpoint: String,
    pub(crate) jwks_uri: String,
}

impl Flow {
    pub(crate) fn of(hold: &Hold, state: &str) -> Option<Self> {
        let flow = hold.notes.oidc.as_ref()?;
        crypto::same(flow.state.as_bytes(), state.as_bytes()).then(|| flow.clone())
    }
}

/// What a token says about its holder's last authentication.
#[derive(Clone, Debug)]
pub(crate) struct Assurance {
    /// Missing unless the claim is a time in seconds that has come.
    pub(crate) time: Option<Time>,
    pub(crate) acr: Option<String>,
    pub(crate) amr: Vec<String>,
}

impl Assurance {
    pub(crate) fn of(claims: &Claims, now: Time) -> Self {
        let time = claims
            .get("auth_time")
            .and_then(Value::as_f64)
            .map(|seconds| Time((seconds * 1000.0) as i64));
        let amr = claims
            .get("amr")
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .filter_map(Value::as_str);
        Self {
            time: time.filter(|time| *time <= now + SKEW),
            acr: claims.get("acr").and_then(Value::as_str).map(str::to_owned),
            amr: amr
                .take(8)
                .filter(|method| method.len() <= 32)
                .map(str::to_owned)
                .collect(),
        }
    }

    /// Whether a token of the hold's user shows a step-up since the hold was made.
    pub(crate) fn is_stepped_up(&self, app: &App, hold: &Hold) -> bool {
        let Some(tier) = hold.about.tier.as_deref().and_then(|name| app.tier(name)) else {
            return false;
        };
        hold.about.verify.contains(&AuthMethod::Token)
            && !tier.acr.is_empty()
            && judge(self, hold.created, &tier.acr).is_ok()
    }

    /// Nothing unless it is stepped up.
    pub(crate) fn prove(&self, app: &App, hold: &Hold) -> Option<Proof> {
        self.is_stepped_up(app, hold)
            .then(|| proof(hold, AuthMethod::Token, self))
    }

    pub(crate) fn has_acr(&self, accepted: &[String]) -> bool {
        self.acr.as_ref().is_some_and(|acr| accepted.contains(acr))
    }
}

/// A claim that names a user. Some providers' ids are numbers.
pub(crate) fn user_claim(claims: &Claims, name: &str) -> Option<String> {
    let is_unproven = name == "email"
        && claims
            .get("email_verified")
            .is_some_and(|it| it == false || it == "false");
    match claims.get(name).filter(|_| !is_unproven)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// `claims` are those of an ID token whose signature, issuer and audience have been checked.
pub(crate) fn check_id_token(
    app: &App,
    hold: &mut Hold,
    factors: &Factors,
    flow: &Flow,
    claims: Result<Claims, Miss>,
    now: Time,
) -> Result<Proof, Miss> {
    let provider = app.step_up.oidc.get(&flow.provider).ok_or(Miss::Declined)?;
    Flow::of(hold, &flow.state).ok_or(Miss::Declined)?;
    hold.notes.oidc = None;
    let claims = claims?;
    let text = |name| claims.get(name).and_then(Value::as_str);
    if text("nonce") != Some(&flow.nonce)
        || text("azp").is_some_and(|party| party != provider.client_id)
    {
        return Err(Miss::BadToken);
    }
    let name = user_claim(&claims, &provider.user_claim).ok_or(Miss::OtherPerson)?;
    let is_same_person = match factors.provider_ids.get(&flow.provider) {
        Some(known) => *known == name,
        None => app.identity.canonical(&name).as_ref() == Some(&hold.about.user),
    };
    if !is_same_person {
        return Err(Miss::OtherPerson);
    }
    let assurance = Assurance::of(&claims, now);
    judge(&assurance, flow.began, &provider.acr)?;
    Ok(proof(
        hold,
        AuthMethod::Provider(flow.provider.clone()),
        &assurance,
    ))
}

/// Requires an authentication since `began`, at one of the `acr` levels if there are any.
fn judge(assurance: &Assurance, began: Time, acr: &[String]) -> Result<(), Miss> {
    if assurance.time.is_none_or(|time| time < began - MAX_EARLY) {
        return Err(Miss::NotFresh);
    }
    if !acr.is_empty() && !assurance.has_acr(acr) {
        return Err(Miss::TooWeak);
    }
    Ok(())
}

fn proof(hold: &Hold, method: AuthMethod, assurance: &Assurance) -> Proof {
    let amr: Vec<_> = assurance.amr.iter().map(String::as_str).collect();
    Proof::new(hold, method, if amr.is_empty() { &["oidc"] } else { &amr })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_new_authentication_at_the_wanted_level_counts() {
        let began = Time(1_800_000_000_000);
        let verdict = |claims: Value| {
            judge(
                &Assurance::of(claims.as_object().unwrap(), began),
                began,
                &["mfa".to_owned()],
            )
        };
        assert_eq!(
            verdict(json!({"auth_time": 1_800_000_002, "acr": "mfa"})),
            Ok(())
        );
        assert_eq!(
            verdict(json!({"auth_time": 1_800_000_002, "acr": "pwd"})),
            Err(Miss::TooWeak)
        );
        for time in [
            Value::Null,
            json!(1_799_999_000),
            json!(1_800_000_002_000u64),
            json!("1800000002"),
        ] {
            assert_eq!(
                verdict(json!({"iat": 1_800_000_002, "auth_time": time, "acr": "mfa"})),
                Err(Miss::NotFresh)
            );
        }
    }
}
