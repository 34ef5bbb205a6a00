//! Drives traffic at a fixed rate against a running installation, and times it.
//!
//! Requests are due on a schedule that does not wait for responses, and each is timed from the
//! moment when it was due. So a stall shows in every request that it delayed, not only in those in
//! flight.

mod connections;
mod scenario;
mod schedule;
pub(crate) mod stats;
pub(crate) mod template;
pub(crate) mod user;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::{TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

pub(crate) use self::connections::Site;
use self::scenario::Scenario;
use self::schedule::Arrival;
use self::stats::{Outcome, Stats};
use self::template::Template;
use self::user::TestUser;

/// Requests that may wait for a connection. Any more are counted as not sent.
const MAX_WAITING: usize = 100_000;
const CONCURRENT_SIGN_INS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Unguarded,
    Scored,
    StepUp,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unguarded => "unguarded",
            Self::Scored => "scored",
            Self::StepUp => "step-up",
        }
    }
}

/// One kind of traffic.
pub(crate) struct Workload {
    pub(crate) kind: Kind,
    pub(crate) per_second: f64,
    pub(crate) request: Template,
}

pub(crate) struct Plan {
    pub(crate) site: Site,
    pub(crate) workloads: Vec<Workload>,
    /// Each workload takes them in turn.
    pub(crate) users: Vec<TestUser>,
    pub(crate) sign_in: Option<Template>,
    pub(crate) warm_up: Duration,
    pub(crate) duration: Duration,
    pub(crate) timeout: Duration,
    pub(crate) connections: usize,
}

struct Run {
    plan: Plan,
    slots: Semaphore,
    stats: RefCell<Stats>,
}

/// Signs the users in and sends the traffic. When `stop` comes, what is in flight still ends.
pub(crate) async fn run(
    plan: Plan,
    stop: impl Future<Output = ()>,
) -> Result<stats::Report, String> {
    let mut stop = std::pin::pin!(stop);
    tokio::select! {
        signed_in = sign_in(&plan) => signed_in?,
        () = &mut stop => return Err("stopped before all users had signed in".to_owned()),
    }
    let start_time = Instant::now();
    let rates = plan
        .workloads
        .iter()
        .map(|workload| workload.per_second)
        .collect();
    let mut arrivals = schedule::start(start_time, rates, plan.warm_up + plan.duration)
        .map_err(|error| error.to_string())?;
    let stats = RefCell::new(Stats::new(
        plan.workloads.iter().map(|workload| workload.kind),
        start_time + plan.warm_up,
    )?);
    let run = Rc::new(Run {
        slots: Semaphore::new(plan.connections),
        plan,
        stats,
    });
    let mut in_flight = JoinSet::new();
    let send_all = async {
        while let Some(arrival) = arrivals.recv().await {
            while in_flight.try_join_next().is_some() {}
            if in_flight.len() < run.plan.connections + MAX_WAITING {
                in_flight.spawn_local(Rc::clone(&run).execute(arrival));
            } else {
                run.stats
                    .borrow_mut()
                    .record(&arrival, Outcome::NotSent, &[]);
            }
        }
    };
    let sent_for = tokio::select! {
        () = send_all => run.plan.duration,
        () = stop => start_time.elapsed().saturating_sub(run.plan.warm_up),
    };
    while in_flight.join_next().await.is_some() {}
    Ok(run.stats.borrow().report(sent_for))
}

async fn sign_in(plan: &Plan) -> Result<(), String> {
    let Some(request) = &plan.sign_in else {
        return Ok(());
    };
    let users = stream::iter((0..).zip(&plan.users).map(Ok));
    let one = |(serial, user)| async move {
        let mut scenario = Scenario::new(&plan.site, user, serial);
        match tokio::time::timeout(plan.timeout, scenario.sign_in(request))
            .await
            .unwrap_or(Outcome::TimedOut)
        {
            Outcome::Served(_) => Ok(()),
            outcome => Err(format!("`{}` could not sign in: {outcome}", user.name)),
        }
    };
    users
        .try_for_each_concurrent(CONCURRENT_SIGN_INS.min(plan.connections), one)
        .await
}

impl Run {
    async fn execute(self: Rc<Self>, arrival: Arrival) {
        let Plan {
            site,
            workloads,
            users,
            timeout,
            ..
        } = &self.plan;
        let Some(workload) = workloads.get(arrival.workload) else {
            return;
        };
        let Some(user) = users.get(arrival.serial % users.len().max(1)) else {
            return;
        };
        self.stats.borrow_mut().record_start(&arrival);
        let mut scenario = Scenario::new(site, user, arrival.serial);
        let deadline = arrival.due + *timeout;
        let mut on_timeout = Outcome::NotSent;
        let send = async {
            let _slot = self.slots.acquire().await;
            if Instant::now() >= deadline {
                return Outcome::NotSent;
            }
            on_timeout = Outcome::TimedOut;
            match workload.kind {
                Kind::Unguarded | Kind::Scored => scenario.request(&workload.request).await,
                Kind::StepUp => scenario.step_up(&workload.request).await,
            }
        };
        let outcome = tokio::time::timeout_at(deadline.into(), send).await;
        self.stats
            .borrow_mut()
            .record(&arrival, outcome.unwrap_or(on_timeout), &scenario.steps);
    }
}
