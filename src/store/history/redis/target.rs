//! What `--redis` says. No error quotes the URL, since any part of a mistyped one may be the password.

use std::fmt;
use std::net::Ipv6Addr;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;

use crate::util::tls::client_tls;

const OPTIONS: [&str; 6] = [
    "ca",
    "cert",
    "key",
    "tls_name",
    "sentinel_user",
    "sentinel_password",
];

pub(super) struct Target {
    pub(super) seeds: Vec<Address>,
    pub(super) access: Access,
    /// If the seeds are Sentinels: the master's name, and how to reach them.
    pub(super) sentinel: Option<(String, Access)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
}

#[derive(Clone)]
pub(super) struct Access {
    pub(super) tls: Option<TlsConnector>,
    /// The name that certificates must have, if it is not their host's.
    pub(super) tls_name: Option<ServerName<'static>>,
    pub(super) user: Vec<u8>,
    pub(super) password: Option<Vec<u8>>,
    pub(super) database: u32,
}

struct Options(Vec<(&'static str, Vec<u8>)>);

impl Target {
    pub(super) fn parse(url: &str) -> Result<Self, String> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let (is_tls, is_sentinel) = match scheme
            .to_ascii_lowercase()
            .replace("valkey", "redis")
            .as_str()
        {
            "redis" => (false, false),
            "rediss" => (true, false),
            "redis+sentinel" => (false, true),
            "rediss+sentinel" => (true, true),
            _ => {
                return Err(
                    "the URL must start with redis://, rediss://, redis+sentinel:// or rediss+sentinel://".into()
                );
            }
        };
        let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if rest.contains('@') {
            return Err("percent-encode each of / ? @ in a password or a path".into());
        }
        let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let seeds = hosts
            .split(',')
            .map(|host| Address::parse(host, if is_sentinel { 26379 } else { 6379 }));
        let seeds = seeds
            .collect::<Option<_>>()
            .ok_or("expected HOST or HOST:PORT, with commas between several")?;
        let mut segments = path.split('/').filter(|segment| !segment.is_empty());
        let master = is_sentinel.then(|| {
            segments
                .next()
                .ok_or("the master's name must follow the Sentinels: /NAME")
        });
        let master = master
            .transpose()?
            .map(|name| String::from_utf8_lossy(&decode(name)).into_owned());
        let database = segments
            .next()
            .map_or(Some(0), |number| number.parse().ok());
        let (Some(database), None) = (database, segments.next()) else {
            return Err("the database must be a number".into());
        };
        // As for redis-cli, a lone word before the @ is the password.
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let options = Options::parse(query, is_tls, is_sentinel)?;
        let access = Access {
            tls: is_tls.then(|| options.tls()).transpose()?,
            tls_name: options.tls_name()?,
            user: decode(user),
            password: (!login.is_empty()).then(|| decode(password)),
            database,
        };
        let user = options.get("sentinel_user").unwrap_or_default();
        let password = options.get("sentinel_password");
        let sentinel = master.map(|name| {
            (
                name,
                Access {
                    user,
                    password,
                    database: 0,
                    ..access.clone()
                },
            )
        });
        Ok(Self {
            seeds,
            access,
            sentinel,
        })
    }
}

impl Options {
    fn parse(query: &str, is_tls: bool, is_sentinel: bool) -> Result<Self, String> {
        let option = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or_default();
            match OPTIONS
                .into_iter()
                .find(|known| *known == name)
                .map(|name| (name, name.starts_with("sentinel")))
            {
                None => Err(format!(
                    "the URL has an unknown option; there are {}",
                    OPTIONS.join(", ")
                )),
                Some((name, true)) if !is_sentinel => {
                    Err(format!("`{name}` needs redis+sentinel://"))
                }
                Some((name, false)) if !is_tls => Err(format!("`{name}` needs rediss://")),
                Some((name, _)) => Ok((name, decode(value))),
            }
        };
        query
            .split('&')
            .filter(|pair| !pair.is_empty())
            .map(option)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    fn get(&self, name: &str) -> Option<Vec<u8>> {
        self.0
            .iter()
            .rfind(|(own, _)| *own == name)
            .map(|(_, value)| value.clone())
    }

    fn tls(&self) -> Result<TlsConnector, String> {
        let read = |name| {
            let text = self
                .get(name)
                .map(|path| std::fs::read_to_string(&*String::from_utf8_lossy(&path)));
            text.transpose()
                .map_err(|error| format!("cannot read the file that `{name}` names: {error}"))
        };
        let ca = read("ca")?;
        let cert = read("cert")?;
        let key = read("key")?;
        if cert.is_some() != key.is_some() {
            return Err("`cert` and `key` go together".into());
        }
        Ok(Arc::new(client_tls(
            ca.as_deref(),
            cert.as_deref().zip(key.as_deref()),
        )?)
        .into())
    }

    fn tls_name(&self) -> Result<Option<ServerName<'static>>, &'static str> {
        let name = self
            .get("tls_name")
            .map(|name| ServerName::try_from(name.as_slice()).map(|name| name.to_owned()));
        name.transpose()
            .map_err(|_| "`tls_name` must be a host name")
    }
}

fn decode(text: &str) -> Vec<u8> {
    percent_encoding::percent_decode_str(text).collect()
}

impl Address {
    fn parse(text: &str, default_port: u16) -> Option<Self> {
        let (host, port) = match text.strip_prefix('[') {
            Some(rest) => rest
                .split_once(']')
                .filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())?,
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        Self::new(
            host,
            if port.is_empty() {
                default_port
            } else {
                port.strip_prefix(':')?.parse().ok()?
            },
        )
    }

    pub(super) fn new(host: &str, port: u16) -> Option<Self> {
        let is_host = host
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte));
        (is_host && !host.is_empty() && port != 0).then(|| Self {
            host: host.to_owned(),
            port,
        })
    }

    /// Parses an address from a server's reply. IPv6 has no brackets there, and an empty host means
    /// the server that replied.
    pub(super) fn announced(text: &str, sender: &Self) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Self::new(
            if host.is_empty() { &sender.host } else { host },
            port.parse().ok()?,
        )
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_hosts_logins_and_a_database() {
        let it =
            Target::parse("valkey+sentinel://ann:p%2F@:+@a,[::1]:7/main/3?sentinel_password=s+%26")
                .unwrap();
        assert_eq!(
            it.seeds.iter().map(Address::to_string).collect::<Vec<_>>(),
            ["a:26379", "[::1]:7"]
        );
        let Access {
            user,
            password,
            database,
            ..
        } = it.access;
        assert_eq!(
            (user, password, database),
            (b"ann".into(), Some(b"p/@:+".into()), 3)
        );
        let (
            name,
            Access {
                password, database, ..
            },
        ) = it.sentinel.unwrap();
        assert_eq!(
            (name.as_str(), password, database),
            ("main", Some(b"s+&".into()), 0)
        );
        for url in ["redis://word@a/", "redis://:word@a"] {
            let it = Target::parse(url).unwrap();
            assert_eq!(
                (it.access.user.len(), it.access.password, it.seeds[0].port),
                (0, Some(b"word".into()), 6379)
            );
        }
    }

    #[test]
    fn a_mistake_is_named_and_not_quoted() {
        for (url, cause) in [
            ("hunter2@a:1", "must start with"),
            ("redis://ann:hunter2", "HOST:PORT"),
            ("redis://:hunter2@", "HOST:PORT"),
            ("redis://hunter2/x@a", "percent-encode"),
            ("redis://a/hunter2", "a number"),
            ("redis://a?hunter2=1", "unknown option"),
            ("redis://a?ca=hunter2", "needs rediss://"),
            (
                "redis://a?sentinel_password=hunter2",
                "needs redis+sentinel://",
            ),
            ("rediss://a?ca=hunter2", "cannot read"),
            ("redis+sentinel://:hunter2@a", "master's name"),
        ] {
            let error = Target::parse(url).err().unwrap();
            assert!(
                error.contains(cause) && !error.contains("hunter2"),
                "{url}: {error}"
            );
        }
    }
}
