//! The flags of `run` for the admin API's sign-in and for keeping records.

use std::time::Duration;

use crate::domain::operator::{Company, Role};
use crate::store::ledger::fraud::retention::Retention;
use crate::util::clock::parse_duration;
use crate::util::http_client::is_loopback;

/// The default retention: a year, plus time to prepare for an audit.
const KEEP: &str = "400d";

#[derive(Clone, clap::Args)]
#[group(id = "desk")]
pub(crate) struct Options {
    #[command(flatten)]
    retention: RetentionOptions,
    /// Key set of an identity provider whose JWTs the admin API accepts
    #[arg(long, env = "STEPGATE_ADMIN_JWKS_URL", value_name = "URL", value_parser = parse_key_set)]
    admin_jwks_url: Option<String>,
    /// The `iss` of those JWTs
    #[arg(long, env = "STEPGATE_ADMIN_JWT_ISSUER", value_name = "ISSUER")]
    admin_jwt_issuer: Option<String>,
    /// The `aud` of those JWTs; repeatable
    #[arg(
        long,
        env = "STEPGATE_ADMIN_JWT_AUDIENCE",
        value_name = "NAME",
        value_delimiter = ','
    )]
    admin_jwt_audience: Vec<String>,
    /// The claim that has the person's roles or groups; dots reach into objects
    #[arg(
        long,
        env = "STEPGATE_ADMIN_JWT_ROLE_CLAIM",
        value_name = "CLAIM",
        default_value = "roles"
    )]
    admin_jwt_role_claim: String,
    /// A value of that claim and the role that it gives; repeatable [default: each role's own name]
    #[arg(long, env = "STEPGATE_ADMIN_JWT_ROLE", value_name = "VALUE=ROLE", value_delimiter = ';', value_parser = parse_grant)]
    admin_jwt_role: Vec<(String, Role)>,
    /// The claim that lists the person's apps [default: none, and the role holds for every app]
    #[arg(long, env = "STEPGATE_ADMIN_JWT_APPS_CLAIM", value_name = "CLAIM")]
    admin_jwt_apps_claim: Option<String>,
}

#[derive(Clone, Copy, clap::Args)]
#[group(id = "desk_retention")]
struct RetentionOptions {
    /// How long fraud events, their reviews and traffic counts are kept
    #[arg(id = "keep_events", long = "keep-events", env = "STEPGATE_KEEP_EVENTS", value_name = "TIME", default_value = KEEP, value_parser = parse_duration)]
    events: Duration,
    /// How long step-up attempts are kept
    #[arg(id = "keep_attempts", long = "keep-attempts", env = "STEPGATE_KEEP_ATTEMPTS", value_name = "TIME", default_value = KEEP, value_parser = parse_duration)]
    attempts: Duration,
    /// How long ended holds, and so verifications, are kept past their deadline
    #[arg(id = "keep_holds", long = "keep-holds", env = "STEPGATE_KEEP_HOLDS", value_name = "TIME", default_value = KEEP, value_parser = parse_duration)]
    holds: Duration,
    /// How long the audit trail is kept
    #[arg(id = "keep_audit", long = "keep-audit", env = "STEPGATE_KEEP_AUDIT", value_name = "TIME", default_value = KEEP, value_parser = parse_duration)]
    audit: Duration,
}

impl Options {
    pub(crate) fn retention(&self) -> Retention {
        let RetentionOptions {
            events,
            attempts,
            holds,
            audit,
        } = self.retention;
        Retention {
            events,
            attempts,
            holds,
            audit,
        }
    }

    pub(crate) fn company(&self) -> Result<Option<Company>, String> {
        match (
            &self.admin_jwks_url,
            &self.admin_jwt_issuer,
            self.admin_jwt_audience.as_slice(),
        ) {
            (None, None, []) => Ok(None),
            (Some(jwks_url), Some(issuer), [_, ..]) => Ok(Some(Company {
                jwks_url: jwks_url.clone(),
                issuer: issuer.clone(),
                audience: self.admin_jwt_audience.clone(),
                role_claim: self.admin_jwt_role_claim.clone(),
                grants: match self.admin_jwt_role.as_slice() {
                    [] => Role::ALL
                        .map(|role| (role.name().to_owned(), role))
                        .to_vec(),
                    given => given.to_vec(),
                },
                apps_claim: self.admin_jwt_apps_claim.clone(),
            })),
            _ => Err(
                "--admin-jwks-url, --admin-jwt-issuer and --admin-jwt-audience go together"
                    .to_owned(),
            ),
        }
    }
}

fn parse_key_set(text: &str) -> Result<String, &'static str> {
    let is_safe = |url: &url::Url| match url.scheme() {
        "http" => url.host_str().is_some_and(is_loopback),
        scheme => scheme == "https",
    };
    url::Url::parse(text)
        .ok()
        .filter(is_safe)
        .map(String::from)
        .ok_or("expected an https URL, or http on loopback")
}

fn parse_grant(text: &str) -> Result<(String, Role), &'static str> {
    let (value, role) = text
        .rsplit_once('=')
        .ok_or("expected the likes of fraud-team=fraud_analyst")?;
    Ok((value.to_owned(), Role::parse(role)?))
}
