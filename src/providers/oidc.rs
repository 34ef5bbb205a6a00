//! OpenID Connect's code flow with PKCE, as a client.

use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Request, Response};
use serde_json::Value;

use super::jwks::{Expected, KeySets, Rejected};
use crate::domain::factors::oidc::{Claims, Endpoints, Flow};
use crate::domain::proof::Miss;
use crate::policy::methods::Oidc;
use crate::util::clock::Time;
use crate::util::crypto::{self, base64url};
use crate::util::http_client;

const CALLBACK: &str = "/.stepgate/oidc/callback";
const TIMEOUT: Duration = Duration::from_secs(5);

/// The provider could not be asked. The text is for the log.
pub(crate) struct Unavailable(pub(crate) String);

/// A new flow for a hold, and the URL that starts it.
pub(crate) async fn begin(
    provider: &Oidc,
    name: &str,
    hold: &str,
    public_url: &str,
) -> Result<(Flow, String), Unavailable> {
    let endpoints = discover(provider).await?;
    let url = url::Url::parse(&endpoints.authorization_endpoint)
        .ok()
        .filter(|url| url.scheme().starts_with("http"));
    let mut url =
        url.ok_or_else(|| Unavailable("its authorization endpoint is not a URL".to_owned()))?;
    let flow = Flow {
        provider: name.to_owned(),
        state: format!("{hold}.{}", crypto::random_id()),
        nonce: crypto::random_id(),
        code_verifier: base64url(crypto::random::<32>()),
        redirect_uri: format!("{public_url}{CALLBACK}"),
        began: Time::now(),
        endpoints,
    };
    let challenge = base64url(crypto::sha256(flow.code_verifier.as_bytes()));
    let acr = provider.acr.join(" ");
    let query = [
        ("response_type", "code"),
        ("client_id", &provider.client_id),
        ("redirect_uri", &flow.redirect_uri),
        ("scope", &provider.scopes),
        ("state", &flow.state),
        ("nonce", &flow.nonce),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
        // `max_age` is what obliges the provider to say when it checked.
        ("max_age", "0"),
        ("prompt", "login"),
        ("acr_values", &acr),
    ];
    url.query_pairs_mut()
        .extend_pairs(query.iter().filter(|(_, value)| !value.is_empty()));
    Ok((flow, url.into()))
}

async fn discover(provider: &Oidc) -> Result<Endpoints, Unavailable> {
    let url = format!(
        "{}/.well-known/openid-configuration",
        provider.issuer.trim_end_matches('/')
    );
    let answer = call(Request::get(url).body(Bytes::new())).await?;
    match serde_json::from_slice::<Endpoints>(answer.body()) {
        Ok(endpoints) if endpoints.issuer == provider.issuer => Ok(endpoints),
        _ => Err(Unavailable(format!(
            "its metadata ({}) is malformed or names another issuer",
            answer.status()
        ))),
    }
}

/// Trades a code for the claims of a valid ID token.
pub(crate) async fn redeem(
    provider: &Oidc,
    flow: &Flow,
    code: &str,
    key_sets: &KeySets,
) -> Result<Result<Claims, Miss>, Unavailable> {
    let answer = call(token_request(provider, flow, code)).await?;
    let tokens: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    let text = |name| tokens.get(name).and_then(Value::as_str);
    let token = match (text("id_token"), text("error")) {
        (Some(token), None) => token,
        (_, Some("invalid_grant")) => return Ok(Err(Miss::Declined)),
        (_, error) => {
            let error = error.unwrap_or_default();
            return Err(Unavailable(format!(
                "its token endpoint answered {} {error}",
                answer.status()
            )));
        }
    };
    let expected = Expected {
        jwks_url: &flow.endpoints.jwks_uri,
        issuer: &provider.issuer,
        audience: std::slice::from_ref(&provider.client_id),
    };
    match key_sets.verify(token, &expected).await {
        Ok(claims) => Ok(Ok(claims)),
        Err(Rejected::Unavailable) => Err(Unavailable("its keys cannot be fetched".to_owned())),
        Err(Rejected::Invalid(reason)) => {
            tracing::warn!(issuer = provider.issuer, "refused an ID token: {reason}");
            Ok(Err(Miss::BadToken))
        }
    }
}

fn token_request(provider: &Oidc, flow: &Flow, code: &str) -> http::Result<Request<Bytes>> {
    let form = [
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", &flow.redirect_uri),
        ("code_verifier", &flow.code_verifier),
        ("client_id", &provider.client_id),
    ];
    let mut request = Request::post(&flow.endpoints.token_endpoint)
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
        .header(ACCEPT, "application/json");
    if let Some(secret) = &provider.client_secret {
        // RFC 6749, section 2.3.1.
        let encode =
            |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        request = request.header(
            AUTHORIZATION,
            http_client::basic(&encode(&provider.client_id), &encode(secret)),
        );
    }
    request.body(http_client::form(&form).into())
}

async fn call(request: http::Result<Request<Bytes>>) -> Result<Response<Bytes>, Unavailable> {
    http_client::call(request, TIMEOUT)
        .await
        .map_err(|error| Unavailable(error.to_string()))
}
