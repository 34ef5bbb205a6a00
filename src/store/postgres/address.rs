//! A `postgres://` URL. No error here quotes a value from it, since any may be part of a password.

use std::collections::HashMap;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{self, Check};
use crate::util::text::{printable, with_causes};

const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// The parameters that the driver does not know, or knows only in part.
const TLS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];

#[derive(Clone)]
pub(crate) struct Address {
    /// One for each host.
    pub(super) configs: Vec<Config>,
    pub(super) tls: MakeRustlsConnect,
}

impl Address {
    pub(crate) fn parse(url: &str) -> Result<Self, String> {
        Self::read(url.trim()).map_err(|cause| format!("the PostgreSQL URL is wrong: {cause}"))
    }

    fn read(url: &str) -> Result<Self, String> {
        let scheme = ["postgres://", "postgresql://"]
            .into_iter()
            .find(|scheme| url.starts_with(scheme));
        let scheme = scheme.ok_or("expected postgres://USER:PASSWORD@HOST:PORT/DATABASE")?;
        let (user, rest) = url.split_at(url.find('@').unwrap_or(0));
        if rest.matches('@').count() > 1 {
            return Err(
                "it has more than one @; write one in a name or a password as %40".to_owned(),
            );
        }
        let (target, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (own, others): (Vec<_>, Vec<_>) = (query.split('&').filter(|pair| !pair.is_empty()))
            .partition(|pair| {
                pair.split_once('=')
                    .is_some_and(|(name, _)| TLS.contains(&name))
            });
        let decode = |text| {
            percent_encoding::percent_decode_str(text)
                .decode_utf8_lossy()
                .into_owned()
        };
        let own = own
            .iter()
            .filter_map(|pair| pair.split_once('='))
            .map(|(name, value)| (name, decode(value)));
        let (mode, tls) = secure(&own.collect())?;
        let (start, target) = if user.is_empty() {
            target.split_at(scheme.len())
        } else {
            target.split_at(1)
        };
        let (hosts, database) = target.split_once('/').unwrap_or((target, ""));
        let config = |host| {
            let parsed =
                format!("{user}{start}{host}/{database}?{}", others.join("&")).parse::<Config>();
            let mut config = parsed.map_err(|error| printable(&with_causes(&error), 120))?;
            if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
                return Err("it names no host".to_owned());
            }
            config
                .ssl_mode(mode)
                .target_session_attrs(TargetSessionAttrs::ReadWrite);
            config
                .keepalives_idle(KEEP_ALIVE)
                .keepalives_interval(KEEP_ALIVE);
            if config.get_application_name().is_none() {
                config.application_name("stepgate");
            }
            Ok(config)
        };
        Ok(Self {
            configs: hosts.split(',').map(config).collect::<Result<_, _>>()?,
            tls,
        })
    }
}

/// The modes mean what they mean to `psql`.
fn secure(given: &HashMap<&str, String>) -> Result<(SslMode, MakeRustlsConnect), String> {
    let file = |name: &str| {
        let path = given.get(name).filter(|path| *path != "system");
        path.map(std::fs::read_to_string)
            .transpose()
            .map_err(|error| format!("cannot read its {name}: {error}"))
    };
    let ca = file("sslrootcert")?;
    let certificate = file("sslcert")?;
    let key = file("sslkey")?;
    if certificate.is_some() != key.is_some() {
        return Err("sslcert and sslkey go together".to_owned());
    }
    let has_roots = given.contains_key("sslrootcert");
    let (mode, check) = match (given.get("sslmode").map(String::as_str), &ca) {
        (Some("disable"), _) => (SslMode::Disable, Check::Nothing),
        (Some("verify-full"), _) => (SslMode::Require, Check::Name),
        (None, _) if has_roots => (SslMode::Require, Check::Name),
        (None | Some("allow" | "prefer"), _) => (SslMode::Prefer, Check::Nothing),
        (Some("require" | "verify-ca"), Some(ca)) => (SslMode::Require, Check::Issuer(ca)),
        (Some("require"), None) if !has_roots => (SslMode::Require, Check::Nothing),
        (Some("require" | "verify-ca"), None) => {
            return Err(
                "this sslmode needs a file as sslrootcert; the system's roots need verify-full"
                    .to_owned(),
            );
        }
        _ => {
            return Err(
                "sslmode is one of disable, prefer, require, verify-ca and verify-full".to_owned(),
            );
        }
    };
    let config = tls::config(
        &check,
        ca.as_deref(),
        certificate.as_deref().zip(key.as_deref()),
    );
    Ok((
        mode,
        MakeRustlsConnect::new(
            config.map_err(|cause| format!("its TLS files cannot be used: {cause}"))?,
        ),
    ))
}
