//! The process-wide limits. Each is a flag; those that belong to one app are in its policy.

use std::time::Duration;

use crate::clock::parse_duration;
use crate::text::parse_size;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct Limits {
    /// Open client connections
    #[arg(long, env = "STEPGATE_MAX_CONNECTIONS", default_value = "50000", value_name = "N")]
    pub(crate) max_connections: usize,
    /// Size of the head of a request or response
    #[arg(long, env = "STEPGATE_MAX_HEADER_BYTES", default_value = "64KiB", value_name = "SIZE", value_parser = parse_size)]
    pub(crate) max_header_bytes: usize,
    /// Header lines in a request or response
    #[arg(long, env = "STEPGATE_MAX_HEADER_LINES", default_value = "256", value_name = "N")]
    pub(crate) max_header_lines: usize,
    /// Concurrent HTTP/2 streams on one connection
    #[arg(long, env = "STEPGATE_MAX_STREAMS", default_value = "128", value_name = "N")]
    pub(crate) max_streams: u32,
    /// HTTP/2 streams that a client may reset before they are served
    #[arg(long, env = "STEPGATE_MAX_RESETS", default_value = "32", value_name = "N")]
    pub(crate) max_resets: usize,
    /// Fields in a guarded request
    #[arg(long, env = "STEPGATE_MAX_FIELDS", default_value = "10000", value_name = "N")]
    pub(crate) max_fields: usize,
    /// Nesting of a guarded JSON body, up to 120
    #[arg(long, env = "STEPGATE_MAX_JSON_DEPTH", default_value = "64", value_name = "N")]
    pub(crate) max_json_depth: usize,
    /// Memory for all guarded bodies being read
    #[arg(long, env = "STEPGATE_BODY_MEMORY", default_value = "192MiB", value_name = "SIZE", value_parser = parse_size)]
    pub(crate) body_memory: usize,
    /// Bytes of all open holds together
    #[arg(long, env = "STEPGATE_MAX_HELD_BYTES", default_value = "4GiB", value_name = "SIZE", value_parser = parse_size)]
    pub(crate) max_held_bytes: usize,
    /// Requests a minute to /.stepgate/ from one address
    #[arg(long, env = "STEPGATE_PAGE_RATE", default_value = "6000", value_name = "N")]
    pub(crate) page_rate: u32,
    /// Users whose history stays in memory; the others are read from disk
    #[arg(long, env = "STEPGATE_HISTORY_IN_MEMORY", default_value = "1000000", value_name = "N")]
    pub(crate) history_in_memory: usize,
    /// Users with a history in the embedded store
    #[arg(long, env = "STEPGATE_HISTORY_USERS", default_value = "20000000", value_name = "N")]
    pub(crate) history_users: usize,
    /// Time for a client to send a request's head
    #[arg(long, env = "STEPGATE_HEADER_TIMEOUT", default_value = "10s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) header_timeout: Duration,
    /// Time for a client to send a whole guarded body
    #[arg(long, env = "STEPGATE_BODY_TIMEOUT", default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) body_timeout: Duration,
    /// Time for which a client may read nothing of a waiting response
    #[arg(long, env = "STEPGATE_SEND_TIMEOUT", default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) send_timeout: Duration,
    /// Time for which an unused client connection stays open
    #[arg(long, env = "STEPGATE_IDLE_TIMEOUT", default_value = "75s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) idle_timeout: Duration,
    /// Time for one operation on a store
    #[arg(long, env = "STEPGATE_STORE_TIMEOUT", default_value = "3s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) store_timeout: Duration,
    /// Time for requests in flight to finish at shutdown
    #[arg(long, env = "STEPGATE_DRAIN_TIMEOUT", default_value = "30s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) drain_timeout: Duration,
}
