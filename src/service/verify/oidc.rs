//! The company's identity provider as a method: OpenID Connect's code flow with PKCE, and access
//! tokens that a client has stepped up by itself (RFC 9470).

use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Attempted, Blocked, Miss, Proof, Verifier};
use crate::domain::hold::Hold;
use crate::policy::methods::Oidc;
use crate::providers::jwks::{Claims, Expected, KeySets, Rejected};
use crate::service::identity::{Assurance, user_claim};
use crate::store::Tx;
use crate::util::clock::{DAY, Time};
use crate::util::crypto::{self, base64url};
use crate::util::http_client;

pub(crate) const CALLBACK: &str = "/.stepgate/oidc/callback";
/// The method that a stepped-up access token passes.
pub(crate) const TOKEN: &str = "token";
const NOTE: &str = "oidc";
const PATIENCE: Duration = Duration::from_secs(5);
/// How far before the challenge an authentication may seem to lie, for clocks that differ.
const SKEW: Duration = Duration::from_secs(5);

/// One trip to the provider. It is kept in its hold.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Flow {
    pub(crate) provider: String,
    /// The hold's id, a dot, and a secret.
    state: String,
    nonce: String,
    code_verifier: String,
    redirect_uri: String,
    began: Time,
    endpoints: Endpoints,
}

#[derive(Clone, Serialize, Deserialize)]
struct Endpoints {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
}

/// The provider could not be asked. The text is for the log.
pub(crate) struct Away(pub(crate) String);

impl Flow {
    pub(crate) fn of(hold: &Hold, state: &str) -> Option<Self> {
        hold.note::<Self>(NOTE).filter(|flow| crypto::same(flow.state.as_bytes(), state.as_bytes()))
    }
}

impl Oidc {
    /// A new flow, and the URL that starts it.
    pub(crate) async fn begin(&self, name: &str, hold: &Hold, origin: &str) -> Result<(Flow, String), Away> {
        let url = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let answer = http_client::call(Request::get(url).body(Bytes::new()), PATIENCE)
            .await
            .map_err(|error| Away(error.to_string()))?;
        let endpoints =
            serde_json::from_slice::<Endpoints>(answer.body()).ok().filter(|found| found.issuer == self.issuer);
        let flow = Flow {
            provider: name.to_owned(),
            state: format!("{}.{}", hold.id, crypto::random_id()),
            nonce: crypto::random_id(),
            code_verifier: base64url(crypto::random::<32>()),
            redirect_uri: format!("{origin}{CALLBACK}"),
            began: Time::now(),
            endpoints: endpoints.ok_or_else(|| {
                Away(format!("its metadata ({}) is malformed or names another issuer", answer.status()))
            })?,
        };
        let url =
            url::Url::parse(&flow.endpoints.authorization_endpoint).ok().filter(|url| url.scheme().starts_with("http"));
        let mut url = url.ok_or_else(|| Away("its authorization endpoint is not a URL".to_owned()))?;
        let (challenge, acr) = (base64url(crypto::sha256(flow.code_verifier.as_bytes())), self.acr.join(" "));
        let query = [
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &flow.redirect_uri),
            ("scope", &self.scopes),
            ("state", &flow.state),
            ("nonce", &flow.nonce),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
            // `max_age` is what obliges the provider to say when it checked.
            ("max_age", "0"),
            ("prompt", "login"),
            ("acr_values", &acr),
        ];
        url.query_pairs_mut().extend_pairs(query.iter().filter(|(_, value)| !value.is_empty()));
        Ok((flow, url.into()))
    }

    /// Trades a code for the claims of a valid ID token.
    pub(crate) async fn redeem(
        &self,
        flow: &Flow,
        code: &str,
        key_sets: &KeySets,
    ) -> Result<Result<Claims, Miss>, Away> {
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &flow.redirect_uri),
            ("code_verifier", &flow.code_verifier),
            ("client_id", &self.client_id),
        ];
        let mut request = Request::post(&flow.endpoints.token_endpoint)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(ACCEPT, "application/json");
        if let Some(secret) = &self.client_secret {
            // RFC 6749, section 2.3.1.
            let [id, secret] = [&self.client_id, secret]
                .map(|text| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>());
            request = request.header(AUTHORIZATION, http_client::basic(&id, &secret));
        }
        let answer = http_client::call(request.body(http_client::form(&form).into()), PATIENCE)
            .await
            .map_err(|error| Away(error.to_string()))?;
        let tokens: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
        let text = |name| tokens.get(name).and_then(Value::as_str);
        let token = match (text("id_token"), text("error")) {
            (Some(token), None) => token,
            (_, Some("invalid_grant")) => return Ok(Err(Miss::Declined)),
            (_, error) => {
                return Err(Away(format!(
                    "its token endpoint answered {} {}",
                    answer.status(),
                    error.unwrap_or_default()
                )));
            }
        };
        let expected = Expected {
            jwks_url: &flow.endpoints.jwks_uri,
            issuer: &self.issuer,
            audience: std::slice::from_ref(&self.client_id),
        };
        match key_sets.verify(token, &expected).await {
            Ok(claims) => Ok(Ok(claims)),
            Err(Rejected::Away) => Err(Away("its keys cannot be fetched".to_owned())),
            Err(Rejected::Invalid(reason)) => {
                tracing::warn!(issuer = self.issuer, "refused an ID token: {reason}");
                Ok(Err(Miss::BadToken))
            }
        }
    }
}

/// Requires an authentication since `began`, at one of the `acr` levels if there are any.
fn judge(assurance: &Assurance, began: Time, acr: &[String]) -> Result<(), Miss> {
    if assurance.time.is_none_or(|time| time < began - SKEW) {
        return Err(Miss::NotFresh);
    }
    (acr.is_empty() || assurance.has_acr(acr)).then_some(()).ok_or(Miss::TooWeak)
}

fn proof(hold: &Hold, method: &str, assurance: &Assurance) -> Proof {
    let amr: Vec<_> = assurance.amr.iter().map(String::as_str).collect();
    Proof::new(hold, method, if amr.is_empty() { &["oidc"] } else { &amr })
}

impl Verifier {
    pub(crate) fn keep_flow(&self, tx: &mut Tx<'_>, id: &str, flow: &Flow) -> Result<(), Blocked> {
        let (mut hold, _) = self.begin(tx, id, &flow.provider)?;
        hold.set_note(NOTE, flow);
        Ok(tx.save_hold(&hold)?)
    }

    pub(crate) fn check_id_token(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        flow: &Flow,
        claims: Result<Claims, Miss>,
    ) -> Result<Attempted, Blocked> {
        let oidc = self.app.step_up.oidc.get(&flow.provider).ok_or(Blocked::NotOffered)?;
        self.attempt(tx, id, &flow.provider, |tx, hold, factors| {
            Flow::of(hold, &flow.state).ok_or(Miss::Declined)?;
            hold.notes.remove(NOTE);
            let claims = claims?;
            let text = |name| claims.get(name).and_then(Value::as_str);
            if text("nonce") != Some(&flow.nonce) || text("azp").is_some_and(|party| party != oidc.client_id) {
                return Err(Miss::BadToken);
            }
            let name = user_claim(&claims, &oidc.user_claim).ok_or(Miss::OtherPerson)?;
            let is_same = match factors.provider_ids.get(&flow.provider) {
                Some(known) => *known == name,
                None => self.app.identity.canonical(&name).as_ref() == Some(&hold.about.user),
            };
            is_same.then_some(()).ok_or(Miss::OtherPerson)?;
            let assurance = Assurance::of(&claims, tx.now);
            judge(&assurance, flow.began, &oidc.acr).map(|()| proof(hold, &flow.provider, &assurance))
        })
    }

    /// Whether a token of the hold's user shows a step-up since the hold was made.
    pub(crate) fn is_stepped_up(&self, hold: &Hold, assurance: &Assurance) -> bool {
        let tier = hold.about.tier.as_deref().and_then(|name| self.app.tier(name));
        hold.about.verify.iter().any(|method| method == TOKEN)
            && tier.is_some_and(|tier| !tier.acr.is_empty() && judge(assurance, hold.created, &tier.acr).is_ok())
    }

    /// Passes the hold if the token is stepped up. Within the allowance for clocks, one
    /// authentication could seem to follow several holds, so it is spent on the first.
    pub(crate) fn check_access_token(
        &self,
        tx: &mut Tx<'_>,
        id: &str,
        assurance: &Assurance,
    ) -> Result<Option<Hold>, Blocked> {
        let ((mut hold, _), now) = (self.begin(tx, id, TOKEN)?, tx.now);
        let name = format!("auth_time {}", assurance.time.unwrap_or_default().0);
        let spend = |standing: &mut crate::domain::lockout::Standing| standing.take(&name, 1, DAY, now).is_ok();
        if !self.is_stepped_up(&hold, assurance) || !tx.change_standing(&hold.about.app, &hold.about.user, spend)? {
            return Ok(None);
        }
        let proof = proof(&hold, TOKEN, assurance);
        self.accept(tx, &mut hold, proof, Value::Null)?;
        Ok(tx.save_hold(&hold).map(|()| Some(hold))?)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_new_authentication_at_the_wanted_level_counts() {
        let began = Time(1_800_000_000_000);
        let verdict =
            |claims: Value| judge(&Assurance::of(claims.as_object().unwrap(), began), began, &["mfa".to_owned()]);
        assert_eq!(verdict(json!({"auth_time": 1_800_000_002, "acr": "mfa"})), Ok(()));
        assert_eq!(verdict(json!({"auth_time": 1_800_000_002, "acr": "pwd"})), Err(Miss::TooWeak));
        for time in [Value::Null, json!(1_799_999_000), json!(1_800_000_002_000u64), json!("1800000002")] {
            assert_eq!(verdict(json!({"iat": 1_800_000_002, "auth_time": time, "acr": "mfa"})), Err(Miss::NotFresh));
        }
    }
}
