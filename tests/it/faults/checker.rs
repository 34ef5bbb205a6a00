//! Compares what a client was told, what the ledger says and what the app received.

mod tests;

use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Hold,
    Look,
    RightCode,
    WrongCode,
    Cancel,
    Release,
}

/// A request, and what came of it.
#[derive(Clone, Debug)]
pub(super) struct Exchange {
    pub(super) step: Step,
    pub(super) began: Instant,
    pub(super) ended: Instant,
    /// Nothing if the connection failed.
    pub(super) status: Option<u16>,
    /// The hold's state, if the answer named it.
    pub(super) state: Option<String>,
    pub(super) has_retry_after: bool,
}

/// A request as the app saw it.
#[derive(Clone, Debug)]
pub(super) struct Arrival {
    pub(super) time: Instant,
    pub(super) user: String,
    pub(super) body: String,
    pub(super) token_id: Option<String>,
    /// Which of its story's exchanges brought it.
    pub(super) exchange: Option<usize>,
}

/// A hold as the ledger has it at the end.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) state: String,
    pub(super) has_proof: bool,
    pub(super) has_message: bool,
}

/// All three views of one user's one transfer.
#[derive(Clone, Debug, Default)]
pub(super) struct Story {
    pub(super) user: String,
    pub(super) body: String,
    /// The hold that was acknowledged.
    pub(super) hold: Option<String>,
    /// Its owner verified and released it in the end, if it was still open.
    pub(super) wants_it_sent: bool,
    pub(super) exchanges: Vec<Exchange>,
    pub(super) arrivals: Vec<Arrival>,
    pub(super) entry: Option<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Breach {
    SentTwice,
    SentUnverified,
    /// The app got other bytes than were held, or a token for another hold.
    Altered,
    /// An acknowledged hold, verification or cancellation did not last.
    Lost,
    /// The ledger's state is at odds with the app's record.
    FalseState,
    /// A client was told something that is at odds with the app's record.
    FalseAnswer,
    /// An answer that no fault excuses, such as a 500, or a 503 without `Retry-After`.
    StrangeAnswer,
}

impl Story {
    pub(super) fn breaches(&self) -> Vec<Breach> {
        let checks = [
            (Breach::SentTwice, self.arrivals.len() > 1),
            (
                Breach::SentUnverified,
                self.arrivals
                    .iter()
                    .any(|arrival| !self.was_verified_by(arrival.time)),
            ),
            (
                Breach::Altered,
                self.arrivals
                    .iter()
                    .any(|it| it.body != self.body || it.token_id != self.hold),
            ),
            (Breach::Lost, self.is_lost()),
            (
                Breach::FalseState,
                self.entry
                    .as_ref()
                    .is_some_and(|entry| !self.bears_out(entry)),
            ),
            (
                Breach::FalseAnswer,
                (0..self.exchanges.len()).any(|number| !self.is_true_answer(number)),
            ),
            (
                Breach::StrangeAnswer,
                self.exchanges
                    .iter()
                    .any(|exchange| !exchange.is_expected()),
            ),
        ];
        checks
            .into_iter()
            .filter_map(|(breach, is_found)| is_found.then_some(breach))
            .collect()
    }

    /// A right code whose answer was lost may still have counted, but then the ledger has its proof.
    fn was_verified_by(&self, time: Instant) -> bool {
        let may_have_passed = |it: &Exchange| {
            it.step == Step::RightCode && matches!(it.status, None | Some(200 | 503))
        };
        self.exchanges
            .iter()
            .any(|exchange| may_have_passed(exchange) && exchange.began < time)
            && self.entry.as_ref().is_none_or(|entry| entry.has_proof)
    }

    fn is_lost(&self) -> bool {
        let Some(entry) = &self.entry else {
            return self.hold.is_some();
        };
        let went_back = |earlier: &Exchange| {
            let Some(told) = earlier.state.as_deref() else {
                return false;
            };
            let later = self
                .exchanges
                .iter()
                .filter(|later| later.began > earlier.ended);
            later
                .filter_map(|later| later.state.as_deref())
                .chain([&*entry.state])
                .any(|next| !may_follow(told, next))
        };
        let is_open = matches!(&*entry.state, "pending" | "verified");
        self.exchanges
            .iter()
            .any(|exchange| exchange.status == Some(404) || went_back(exchange))
            || (is_open && (self.wants_it_sent || !entry.has_message))
    }

    fn bears_out(&self, entry: &Entry) -> bool {
        let took = |step| {
            self.exchanges
                .iter()
                .filter(move |exchange| exchange.step == step)
        };
        match &*entry.state {
            "pending" | "verified" => self.arrivals.is_empty(),
            _ if entry.has_message => false,
            "cancelled" => self.arrivals.is_empty() && took(Step::Cancel).next().is_some(),
            "released" => !self.arrivals.is_empty(),
            // Only a release that was not simply turned away can have claimed it.
            "outcome_unknown" => took(Step::Release).any(|it| !matches!(it.status, Some(400..500))),
            _ => false,
        }
    }

    fn is_true_answer(&self, number: usize) -> bool {
        let exchange = &self.exchanges[number];
        let brought_it = self
            .arrivals
            .iter()
            .any(|arrival| arrival.exchange == Some(number));
        let is_true_status = match exchange.status {
            Some(200) if exchange.step == Step::Release => brought_it,
            None => true,
            // Any other answer says that this request sent nothing, unless it says that it cannot tell.
            Some(502 | 504) if exchange.state.as_deref() == Some("outcome_unknown") => true,
            Some(_) => !brought_it,
        };
        let had_arrived_by = |time| self.arrivals.iter().any(|arrival| arrival.time < time);
        is_true_status
            && match exchange.state.as_deref() {
                Some("pending" | "verified") => !had_arrived_by(exchange.began),
                Some("cancelled") => self.arrivals.is_empty(),
                Some("released") => had_arrived_by(exchange.ended),
                _ => true,
            }
    }
}

fn may_follow(state: &str, next: &str) -> bool {
    match state {
        "pending" => true,
        // A claim of which no byte was sent is given back, so these two may alternate.
        "verified" | "outcome_unknown" => next != "pending",
        _ => next == state,
    }
}

impl Exchange {
    fn is_expected(&self) -> bool {
        let Some(status) = self.status else {
            return true;
        };
        let usual: &[u16] = match self.step {
            Step::Hold => &[401],
            Step::Look => &[200],
            Step::WrongCode => &[403],
            Step::RightCode | Step::Cancel => &[200, 409, 410],
            Step::Release => &[200, 401, 409, 410],
        };
        usual.contains(&status) || (status == 503 && self.has_retry_after)
    }
}
