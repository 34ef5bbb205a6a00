//! Counts outcomes and times, and makes the report.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Kind;
use super::scenario::STEPS;
use super::schedule::Arrival;

const FORMAT: u32 = 1;
/// Different outcomes that one kind of traffic lists. The rest are counted together.
const MAX_OUTCOMES: usize = 64;
const MAX_MICROS: u64 = 3_600_000_000;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Outcome {
    /// With a status below 400.
    Served(u16),
    Failed(String),
    TimedOut,
    NotSent,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Served(status) => write!(f, "{status}"),
            Self::Failed(cause) => f.write_str(cause),
            Self::TimedOut => f.write_str("no answer in time (--timeout)"),
            Self::NotSent => f.write_str("not sent: every connection was busy (--connections)"),
        }
    }
}

pub(super) struct Stats {
    /// The end of the warm-up. An arrival that is due before it does not count.
    from: Instant,
    last_end: Instant,
    lag: Latencies,
    workloads: Vec<Workload>,
}

struct Workload {
    kind: Kind,
    outcomes: BTreeMap<Outcome, u64>,
    whole: Latencies,
    steps: [Latencies; STEPS.len()],
}

#[derive(Clone)]
struct Latencies(Histogram<u64>);

#[derive(Serialize)]
pub(crate) struct Report {
    version: u32,
    seconds: f64,
    pub(crate) failed: u64,
    /// How late this process itself began requests.
    pub(crate) own_lag: Percentiles,
    pub(crate) traffic: Vec<Traffic>,
}

#[derive(Serialize)]
pub(crate) struct Traffic {
    pub(crate) kind: &'static str,
    ok: u64,
    failed: u64,
    ok_per_second: f64,
    #[serde(flatten)]
    times: Percentiles,
    pub(crate) steps: Vec<Step>,
    pub(crate) outcomes: Vec<Count>,
}

#[derive(Serialize)]
pub(crate) struct Step {
    pub(crate) step: &'static str,
    ok: u64,
    #[serde(flatten)]
    times: Percentiles,
}

#[derive(Serialize)]
pub(crate) struct Count {
    pub(crate) outcome: String,
    pub(crate) count: u64,
}

/// `None` where no time was recorded.
#[derive(Serialize)]
pub(crate) struct Percentiles {
    p50_ms: Option<f64>,
    p90_ms: Option<f64>,
    pub(crate) p99_ms: Option<f64>,
    p999_ms: Option<f64>,
    max_ms: Option<f64>,
}

impl Stats {
    pub(super) fn new(kinds: impl Iterator<Item = Kind>, from: Instant) -> Result<Self, String> {
        let empty =
            Latencies(Histogram::new_with_max(MAX_MICROS, 3).map_err(|error| error.to_string())?);
        let workload = |kind| Workload {
            kind,
            outcomes: BTreeMap::new(),
            whole: empty.clone(),
            steps: STEPS.map(|_| empty.clone()),
        };
        Ok(Self {
            from,
            last_end: from,
            workloads: kinds.map(workload).collect(),
            lag: empty,
        })
    }

    pub(super) fn record_start(&mut self, arrival: &Arrival) {
        if arrival.due >= self.from {
            self.lag.add(arrival.due.elapsed());
        }
    }

    /// A quick refusal would make the times look better, so it is left out. A timeout is counted,
    /// for the same reason.
    pub(super) fn record(&mut self, arrival: &Arrival, mut outcome: Outcome, steps: &[Duration]) {
        if arrival.due < self.from {
            return;
        }
        let Some(workload) = self.workloads.get_mut(arrival.workload) else {
            return;
        };
        self.last_end = Instant::now();
        if !matches!(outcome, Outcome::Failed(_)) {
            workload
                .whole
                .add(self.last_end.saturating_duration_since(arrival.due));
        } else if workload.outcomes.len() >= MAX_OUTCOMES
            && !workload.outcomes.contains_key(&outcome)
        {
            outcome = Outcome::Failed("other failures".to_owned());
        }
        workload
            .steps
            .iter_mut()
            .zip(steps)
            .for_each(|(times, time)| times.add(*time));
        *workload.outcomes.entry(outcome).or_default() += 1;
    }

    /// Rates are over the time until the last response, if that came after the sending had ended.
    pub(super) fn report(&self, sent_for: Duration) -> Report {
        let seconds = sent_for.max(self.last_end - self.from).as_millis().max(1) as f64 / 1000.0;
        let traffic: Vec<_> = self
            .workloads
            .iter()
            .map(|workload| workload.report(seconds))
            .collect();
        let failed = traffic.iter().map(|traffic| traffic.failed).sum();
        Report {
            version: FORMAT,
            seconds,
            failed,
            own_lag: self.lag.percentiles(),
            traffic,
        }
    }
}

impl Workload {
    fn report(&self, seconds: f64) -> Traffic {
        let served = self
            .outcomes
            .iter()
            .filter(|(outcome, _)| matches!(outcome, Outcome::Served(_)));
        let ok: u64 = served.map(|(_, count)| count).sum();
        let step = |(step, times): (_, &Latencies)| Step {
            step,
            ok: times.0.len(),
            times: times.percentiles(),
        };
        let count = |(outcome, count): (&Outcome, &u64)| Count {
            outcome: outcome.to_string(),
            count: *count,
        };
        let steps = match self.kind {
            Kind::StepUp => STEPS.into_iter().zip(&self.steps).map(step).collect(),
            Kind::Unguarded | Kind::Scored => Vec::new(),
        };
        Traffic {
            kind: self.kind.name(),
            ok,
            failed: self.outcomes.values().sum::<u64>() - ok,
            ok_per_second: (ok as f64 / seconds * 10.0).round() / 10.0,
            times: self.whole.percentiles(),
            steps,
            outcomes: self.outcomes.iter().map(count).collect(),
        }
    }
}

impl Latencies {
    fn add(&mut self, time: Duration) {
        self.0
            .saturating_record(u64::try_from(time.as_micros()).unwrap_or(u64::MAX));
    }

    fn percentiles(&self) -> Percentiles {
        let at = |quantile| {
            (!self.0.is_empty()).then(|| self.0.value_at_quantile(quantile) as f64 / 1000.0)
        };
        Percentiles {
            p50_ms: at(0.5),
            p90_ms: at(0.9),
            p99_ms: at(0.99),
            p999_ms: at(0.999),
            max_ms: at(1.0),
        }
    }
}
