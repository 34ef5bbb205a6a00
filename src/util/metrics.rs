//! Prometheus metrics. Every label's values come from the policy or from a fixed list.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

/// In seconds: from a decision in memory, past a round trip to a store, to a call that times out.
const LATENCY_BUCKETS: [f64; 14] = [
    0.000_025, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25,
    1.0, 5.0,
];

type Labels = Vec<(&'static str, String)>;

/// A family of metrics, with the names of its labels.
pub(crate) struct Labelled<M, const N: usize> {
    names: [&'static str; N],
    family: Family<Labels, M>,
}

impl<M: Clone + Default, const N: usize> Labelled<M, N> {
    /// This takes a lock and allocates, so a hot path keeps what it returns.
    pub(crate) fn with(&self, values: [&str; N]) -> M {
        let labels = self
            .names
            .into_iter()
            .zip(values.map(str::to_owned))
            .collect();
        self.family.get_or_create(&labels).clone()
    }

    pub(crate) fn clear(&self) {
        self.family.clear();
    }
}

pub(crate) struct Metrics {
    registry: Registry,
    pub(crate) requests: Counter,
    pub(crate) decisions: Labelled<Counter, 3>,
    pub(crate) refusals: Labelled<Counter, 1>,
    pub(crate) holds: Labelled<Counter, 2>,
    pub(crate) step_ups: Labelled<Counter, 3>,
    pub(crate) added_latency: Histogram,
    pub(crate) upstream_errors: Labelled<Counter, 2>,
    pub(crate) outside_calls: Labelled<Counter, 3>,
    pub(crate) store_up: Labelled<Gauge, 1>,
    pub(crate) reloads: Labelled<Counter, 2>,
    pub(crate) policy_broken: Gauge,
    pub(crate) policy_info: Labelled<Gauge, 2>,
    pub(crate) dropped_records: Counter,
    pub(crate) dropped_access_lines: Counter,
    /// What `/readyz` answers by.
    pub(crate) ready: Gauge,
    pub(crate) connections: Gauge,
    pub(crate) upstream_up: Labelled<Gauge, 2>,
}

struct Builder(Registry);

impl Builder {
    fn plain<M: Metric + Clone>(&mut self, name: &str, help: &str, metric: M) -> M {
        self.0.register(name, help, metric.clone());
        metric
    }

    fn labelled<M: Default, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        names: [&'static str; N],
    ) -> Labelled<M, N>
    where
        Family<Labels, M>: Metric,
    {
        Labelled {
            names,
            family: self.plain(name, help, Family::default()),
        }
    }
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let mut add = Builder(Registry::with_prefix("stepgate"));
        let build: Labelled<Gauge, 1> =
            add.labelled("build_info", "The release that is running", ["version"]);
        build.with([env!("CARGO_PKG_VERSION")]).set(1);
        let latency = Histogram::new(LATENCY_BUCKETS);
        Self {
            requests: add.plain(
                "requests",
                "Requests on the public listeners",
                Counter::default(),
            ),
            decisions: add.labelled("decisions", "Scored requests", ["app", "action", "outcome"]),
            refusals: add.labelled(
                "refusals",
                "Requests that the gateway answered with an error",
                ["code"],
            ),
            holds: add.labelled("holds", "Holds that reached a state", ["app", "state"]),
            step_ups: add.labelled("step_ups", "Step-up attempts", ["app", "method", "result"]),
            added_latency: add.plain(
                "added_latency_seconds",
                "Time from a guarded request's last byte to its decision",
                latency,
            ),
            upstream_errors: add.labelled(
                "upstream_faults",
                "Requests that an app did not answer",
                ["app", "error"],
            ),
            outside_calls: add.labelled(
                "outside_calls",
                "Calls to engines, providers and mail servers",
                ["app", "service", "result"],
            ),
            store_up: add.labelled(
                "store_up",
                "Whether a store answered its last check",
                ["store"],
            ),
            reloads: add.labelled("reloads", "Changes to watched files", ["kind", "result"]),
            policy_broken: add.plain(
                "policy_broken",
                "Policy files that are refused, with their last good version in force",
                Gauge::default(),
            ),
            policy_info: add.labelled(
                "policy_info",
                "The policy version in force",
                ["app", "version"],
            ),
            dropped_records: add.plain(
                "dropped_log_records",
                "Decisions that could not be written to the log",
                Counter::default(),
            ),
            dropped_access_lines: add.plain(
                "dropped_access_lines",
                "Requests that could not be written to the access log",
                Counter::default(),
            ),
            ready: add.plain("ready", "Whether the node wants traffic", Gauge::default()),
            connections: add.plain(
                "connections",
                "Open connections on the public listeners",
                Gauge::default(),
            ),
            upstream_up: add.labelled(
                "upstream_up",
                "Whether an app's server is in service",
                ["app", "server"],
            ),
            registry: add.0,
        }
    }

    /// What `/readyz` says of a node that wants traffic. It still does while a store is down, since
    /// unguarded requests and sign-outs have to reach the app.
    pub(crate) fn readiness(&self) -> &'static str {
        let is_down = |store| self.store_up.with([store]).get() == 0;
        match (is_down("ledger"), is_down("history")) {
            (false, false) => "ready\n",
            (true, false) => "ready, but the ledger is down\n",
            (false, true) => "ready, but the history is down\n",
            (true, true) => "ready, but the ledger and the history are down\n",
        }
    }

    /// The media type and the text, in OpenMetrics or else in the older format that every scraper reads.
    pub(crate) fn render(&self, is_open_metrics: bool) -> (&'static str, String) {
        let mut text = String::new();
        // Writing to a string cannot fail.
        if is_open_metrics {
            let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
            return (
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
                text,
            );
        }
        let _ = prometheus_client::encoding::prometheus_text::encode(&mut text, &self.registry);
        ("text/plain; version=0.0.4; charset=utf-8", text)
    }
}
