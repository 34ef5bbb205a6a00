//! The process-wide limits. Each is a flag; those that belong to one app are in its policy.

pub(crate) mod files;
mod open_files;

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::util::clock::{Time, parse_duration};
use crate::util::text::parse_size;

/// Bodies up to this size may use the last eighth of a budget, so large ones cannot starve them.
pub(crate) const SMALL_BODY: usize = 64 << 10;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct Limits {
    /// Open client connections
    #[arg(
        long,
        env = "STEPGATE_MAX_CONNECTIONS",
        default_value = "50000",
        value_name = "N"
    )]
    pub(crate) max_connections: usize,
    /// Unanswered HTTP/2 requests on one worker
    #[arg(
        long,
        env = "STEPGATE_MAX_REQUESTS",
        default_value = "20000",
        value_name = "N"
    )]
    pub(crate) max_requests: usize,
    /// Size of the head of a request or response
    #[arg(long, env = "STEPGATE_MAX_HEADER_BYTES", default_value = "64KiB", value_name = "SIZE", value_parser = size(1 << 10..=8 << 20))]
    pub(crate) max_header_bytes: usize,
    /// Header lines in a request or response
    #[arg(long, env = "STEPGATE_MAX_HEADER_LINES", default_value = "256", value_name = "N", value_parser = count(1..=10_000))]
    pub(crate) max_header_lines: usize,
    /// Concurrent HTTP/2 streams on one connection
    #[arg(
        long,
        env = "STEPGATE_MAX_STREAMS",
        default_value = "128",
        value_name = "N"
    )]
    pub(crate) max_streams: u32,
    /// HTTP/2 streams that a client may reset before they are served
    #[arg(
        long,
        env = "STEPGATE_MAX_RESETS",
        default_value = "32",
        value_name = "N"
    )]
    pub(crate) max_resets: usize,
    /// Fields in a guarded request
    #[arg(
        long,
        env = "STEPGATE_MAX_FIELDS",
        default_value = "10000",
        value_name = "N"
    )]
    pub(crate) max_fields: usize,
    /// Nesting of a guarded JSON body, up to 120
    #[arg(long, env = "STEPGATE_MAX_JSON_DEPTH", default_value = "64", value_name = "N", value_parser = count(1..=120))]
    pub(crate) max_json_depth: usize,
    /// Memory for all guarded bodies being read
    #[arg(long, env = "STEPGATE_BODY_MEMORY", default_value = "192MiB", value_name = "SIZE", value_parser = parse_size)]
    pub(crate) body_memory: usize,
    /// Bytes of all open holds together
    #[arg(long, env = "STEPGATE_MAX_HELD_BYTES", default_value = "4GiB", value_name = "SIZE", value_parser = parse_size)]
    pub(crate) max_held_bytes: usize,
    /// Requests a minute to /.stepgate/ from one address, on each worker
    #[arg(
        long,
        env = "STEPGATE_PAGE_RATE",
        default_value = "6000",
        value_name = "N"
    )]
    pub(crate) page_rate: u32,
    /// Users whose history stays in memory; the others are read from disk
    #[arg(
        long,
        env = "STEPGATE_HISTORY_IN_MEMORY",
        default_value = "1000000",
        value_name = "N"
    )]
    pub(crate) history_in_memory: usize,
    /// Users with a history in the embedded store
    #[arg(
        long,
        env = "STEPGATE_HISTORY_USERS",
        default_value = "20000000",
        value_name = "N"
    )]
    pub(crate) history_users: usize,
    /// Time for a client to send a request's head
    #[arg(long, env = "STEPGATE_HEADER_TIMEOUT", default_value = "10s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) header_timeout: Duration,
    /// Time for a client to send a whole guarded body, or the next piece of an unguarded one
    #[arg(long, env = "STEPGATE_BODY_TIMEOUT", default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) body_timeout: Duration,
    /// Time for which a client may read nothing of a waiting response
    #[arg(long, env = "STEPGATE_SEND_TIMEOUT", default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) send_timeout: Duration,
    /// Time for which a client that has closed its sending side waits for the next piece of an answer
    #[arg(long, env = "STEPGATE_HALF_CLOSE_TIMEOUT", default_value = "2s", value_name = "TIME", value_parser = parse_duration)]
    pub(crate) half_close_timeout: Duration,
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

/// Logs a warning that any client can provoke, at most once a second for each call site.
macro_rules! warn_throttled {
    ($($warning:tt)*) => {{
        static LAST: $crate::util::limits::LogThrottle = $crate::util::limits::LogThrottle::new();
        if LAST.is_due() {
            tracing::warn!($($warning)*);
        }
    }};
}
pub(crate) use warn_throttled;

pub(crate) struct LogThrottle(AtomicI64);

impl LogThrottle {
    pub(crate) const fn new() -> Self {
        Self(AtomicI64::new(0))
    }

    pub(crate) fn is_due(&self) -> bool {
        let now = Time::now().seconds();
        self.0.swap(now, Relaxed) != now
    }
}

/// How much of `budget` may be in use with something of `size` bytes in it.
pub(crate) fn share(budget: usize, size: usize) -> usize {
    if size > SMALL_BODY {
        budget - budget / 8
    } else {
        budget
    }
}

pub(crate) fn count(
    range: RangeInclusive<usize>,
) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| within(text.parse().ok(), &range, "a number")
}

pub(crate) fn size(range: RangeInclusive<usize>) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| within(Some(parse_size(text)?), &range, "bytes")
}

fn within(
    number: Option<usize>,
    range: &RangeInclusive<usize>,
    what: &str,
) -> Result<usize, String> {
    let number = number.filter(|number| range.contains(number));
    number.ok_or_else(|| format!("expected {what} from {} to {}", range.start(), range.end()))
}
