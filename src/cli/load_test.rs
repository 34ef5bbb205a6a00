//! Drives traffic at a fixed rate against a running installation, and times it.
//!
//! Requests are due on a schedule that does not wait for answers, and each is timed from the moment
//! when it was due. So a stall shows in every request that it delayed, not only in those in flight.

mod connections;
mod journey;
mod pace;
pub(crate) mod tally;
pub(crate) mod template;
pub(crate) mod visitor;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::{TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

pub(crate) use self::connections::Site;
use self::journey::Journey;
use self::pace::Turn;
use self::tally::{Outcome, Tally};
use self::template::Template;
use self::visitor::Visitor;

/// Requests that may wait for a connection. Any more are counted as not sent.
const MAX_WAITING: usize = 100_000;
const SIGN_INS_AT_ONCE: usize = 16;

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
pub(crate) struct Lane {
    pub(crate) kind: Kind,
    pub(crate) per_second: f64,
    pub(crate) request: Template,
}

pub(crate) struct Plan {
    pub(crate) site: Site,
    pub(crate) lanes: Vec<Lane>,
    /// Each lane takes them in turn.
    pub(crate) visitors: Vec<Visitor>,
    pub(crate) sign_in: Option<Template>,
    pub(crate) warm_up: Duration,
    pub(crate) duration: Duration,
    pub(crate) timeout: Duration,
    pub(crate) connections: usize,
}

struct Run {
    plan: Plan,
    slots: Semaphore,
    tally: RefCell<Tally>,
}

/// Signs the visitors in and sends the traffic. When `stop` comes, what is under way still ends.
pub(crate) async fn run(plan: Plan, stop: impl Future<Output = ()>) -> Result<tally::Report, String> {
    let mut stop = std::pin::pin!(stop);
    tokio::select! {
        signed_in = sign_in(&plan) => signed_in?,
        () = &mut stop => return Err("stopped before all users had signed in".to_owned()),
    }
    let began = Instant::now();
    let rates = plan.lanes.iter().map(|lane| lane.per_second).collect();
    let mut turns = pace::start(began, rates, plan.warm_up + plan.duration).map_err(|error| error.to_string())?;
    let tally = RefCell::new(Tally::new(plan.lanes.iter().map(|lane| lane.kind), began + plan.warm_up)?);
    let run = Rc::new(Run { slots: Semaphore::new(plan.connections), plan, tally });
    let mut under_way = JoinSet::new();
    let send_all = async {
        while let Some(turn) = turns.recv().await {
            while under_way.try_join_next().is_some() {}
            if under_way.len() < run.plan.connections + MAX_WAITING {
                under_way.spawn_local(Rc::clone(&run).take(turn));
            } else {
                run.tally.borrow_mut().record(&turn, Outcome::NotSent, &[]);
            }
        }
    };
    let sent_for = tokio::select! {
        () = send_all => run.plan.duration,
        () = stop => began.elapsed().saturating_sub(run.plan.warm_up),
    };
    while under_way.join_next().await.is_some() {}
    Ok(run.tally.borrow().report(sent_for))
}

async fn sign_in(plan: &Plan) -> Result<(), String> {
    let Some(request) = &plan.sign_in else { return Ok(()) };
    let visitors = stream::iter((0..).zip(&plan.visitors).map(Ok));
    let one = |(serial, visitor)| async move {
        let mut journey = Journey::new(&plan.site, visitor, serial);
        match tokio::time::timeout(plan.timeout, journey.sign_in(request)).await.unwrap_or(Outcome::TimedOut) {
            Outcome::Served(_) => Ok(()),
            outcome => Err(format!("`{}` could not sign in: {outcome}", visitor.name)),
        }
    };
    visitors.try_for_each_concurrent(SIGN_INS_AT_ONCE.min(plan.connections), one).await
}

impl Run {
    async fn take(self: Rc<Self>, turn: Turn) {
        let Plan { site, lanes, visitors, timeout, .. } = &self.plan;
        let visitor = visitors.get(turn.serial % visitors.len().max(1));
        let (Some(lane), Some(visitor)) = (lanes.get(turn.lane), visitor) else { return };
        self.tally.borrow_mut().note_start(&turn);
        let mut journey = Journey::new(site, visitor, turn.serial);
        let (deadline, mut if_late) = (turn.due + *timeout, Outcome::NotSent);
        let travel = async {
            let _slot = self.slots.acquire().await;
            if Instant::now() >= deadline {
                return Outcome::NotSent;
            }
            if_late = Outcome::TimedOut;
            match lane.kind {
                Kind::Unguarded | Kind::Scored => journey.ask(&lane.request).await,
                Kind::StepUp => journey.step_up(&lane.request).await,
            }
        };
        let outcome = tokio::time::timeout_at(deadline.into(), travel).await;
        self.tally.borrow_mut().record(&turn, outcome.unwrap_or(if_late), &journey.steps);
    }
}
