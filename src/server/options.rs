//! The flags of `run`. Whatever needs a restart to change is here.

pub(crate) mod fraud;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use http::HeaderName;
use ipnet::IpNet;

use crate::inspect::client::{Proxies, parse_address_header, parse_network};
use crate::util::clock::parse_duration;
use crate::util::limits::Limits;
use crate::util::text::parse_size;

pub(crate) const DEFAULT_LISTEN: &str = "127.0.0.1:8080";
pub(crate) const DEFAULT_ADMIN: &str = "127.0.0.1:9901";
pub(crate) const DEFAULT_STATE: &str = "state";

#[derive(Clone, clap::Args)]
pub(crate) struct Options {
    /// Address for plain HTTP [default: 127.0.0.1:8080, unless --tls-listen is given]
    #[arg(long, env = "STEPGATE_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    pub(crate) listen: Option<SocketAddr>,
    /// Address for HTTPS
    #[arg(long, env = "STEPGATE_TLS_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    pub(crate) tls_listen: Option<SocketAddr>,
    /// Serve the listening socket that a service manager passes as standard input
    #[arg(long, env = "STEPGATE_STDIN_SOCKET", value_name = "SCHEME")]
    pub(crate) stdin_socket: Option<Scheme>,
    /// Folder of PEM certificates and keys
    #[arg(
        long,
        env = "STEPGATE_CERTS",
        value_name = "DIR",
        default_value = "certs"
    )]
    pub(crate) certs: PathBuf,
    /// Address for the admin API, health checks and metrics
    #[arg(long, env = "STEPGATE_ADMIN_LISTEN", value_name = "ADDR", default_value = DEFAULT_ADMIN, value_parser = parse_address)]
    pub(crate) admin_listen: SocketAddr,
    /// Threads that serve traffic [default: one for each core]
    #[arg(long, env = "STEPGATE_WORKERS", value_name = "N")]
    pub(crate) workers: Option<NonZeroUsize>,
    /// Folder for the embedded store, the keys and the decision log [default: state]
    #[arg(long, env = "STEPGATE_STATE", value_name = "DIR")]
    pub(crate) state: Option<PathBuf>,
    /// Peers whose X-Forwarded-For and identity headers count; repeatable
    #[arg(long, env = "STEPGATE_TRUSTED_PROXY", value_name = "CIDR", value_delimiter = ',', value_parser = parse_network)]
    pub(crate) trusted_proxy: Vec<IpNet>,
    /// The header in which trusted proxies give the client's address, in place of X-Forwarded-For
    #[arg(long, env = "STEPGATE_CLIENT_IP_HEADER", value_name = "NAME", value_parser = parse_address_header)]
    pub(crate) client_ip_header: Option<HeaderName>,
    /// Balancers whose connections begin with a PROXY protocol header; repeatable
    #[arg(long, env = "STEPGATE_PROXY_PROTOCOL", value_name = "CIDR", value_delimiter = ',', value_parser = parse_network)]
    pub(crate) proxy_protocol: Vec<IpNet>,
    /// A city, country, ASN or anonymiser .mmdb file; repeatable
    #[arg(
        long,
        env = "STEPGATE_GEOIP",
        value_name = "FILE",
        value_delimiter = ','
    )]
    pub(crate) geoip: Vec<PathBuf>,
    /// Mail server: smtps://host, smtp+starttls://host, or smtp://host for loopback; user:password@ is optional
    #[arg(
        long,
        env = "STEPGATE_SMTP",
        value_name = "URL",
        hide_env_values = true,
        requires = "mail_from"
    )]
    pub(crate) smtp: Option<String>,
    /// The sender of codes and notices
    #[arg(long, env = "STEPGATE_MAIL_FROM", value_name = "ADDR")]
    pub(crate) mail_from: Option<String>,
    /// Let another process listen on the same ports, so that a new version can take over
    #[arg(long, env = "STEPGATE_REUSE_PORT", value_parser = clap::builder::BoolishValueParser::new())]
    reuse_port: bool,
    /// Take the ports and the state folder over from a running process; implies --reuse-port
    #[arg(long, env = "STEPGATE_TAKE_OVER", value_parser = clap::builder::BoolishValueParser::new())]
    pub(crate) take_over: bool,
    /// Time from SIGTERM, which fails /readyz, until the listeners close
    #[arg(long, env = "STEPGATE_DRAIN_DELAY", value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    pub(crate) drain_delay: Duration,
    /// Append a JSON line for each request to this file; - is standard output
    #[arg(long, env = "STEPGATE_ACCESS_LOG", value_name = "FILE")]
    pub(crate) access_log: Option<PathBuf>,
    /// How the process's own log is written
    #[arg(
        long,
        env = "STEPGATE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    pub(crate) log_format: LogFormat,
    /// The least important messages that are logged: error, warn, info or debug
    #[arg(
        long,
        env = "STEPGATE_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    pub(crate) log_level: tracing::Level,
    /// How long the decision log is kept
    #[arg(long, env = "STEPGATE_KEEP_DECISIONS", value_name = "TIME", default_value = "90d", value_parser = parse_duration)]
    pub(crate) keep_decisions: Duration,
    /// The most disk that the decision log takes; the oldest files go first
    #[arg(long, env = "STEPGATE_MAX_DECISION_BYTES", value_name = "SIZE", default_value = "20GiB", value_parser = parse_size)]
    pub(crate) max_decision_bytes: usize,
    #[command(flatten)]
    pub(crate) fraud: fraud::Options,
    #[command(flatten)]
    pub(crate) cluster: super::stores::Cluster,
    #[command(flatten)]
    pub(crate) limits: Limits,
}

impl Options {
    pub(super) fn proxies(&self) -> Proxies {
        Proxies {
            trusted: self.trusted_proxy.clone(),
            header: self.client_ip_header.clone(),
        }
    }

    pub(super) fn shares_ports(&self) -> bool {
        self.reuse_port || self.take_over
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Scheme {
    Http,
    Https,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Reads `127.0.0.1:8080`, `[::]:443`, `localhost:8080` or `:8080`, which is every interface.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = match text.rsplit_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}").parse(),
        Some(("localhost", port)) => format!("127.0.0.1:{port}").parse(),
        _ => text.parse(),
    };
    address.map_err(|_| "expected an address and a port, such as 127.0.0.1:8080, [::]:443 or :8080")
}

/// A secret, which comes from the environment only: flags show in the process list.
pub(crate) fn secret(variable: &str) -> Option<String> {
    std::env::var(variable)
        .ok()
        .map(|text| text.trim().to_owned())
        .filter(|text| !text.is_empty())
}
