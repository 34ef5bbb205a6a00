//! Every way in which the gateway says no, and the one place that turns each into an answer.

use std::time::Duration;

use http::header::{ALLOW, CONNECTION, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

use super::context::audience::Audience;
use super::pages::Page;
use crate::domain::hold::State;
use crate::domain::proof::Miss;
use crate::inspect::Unreadable;
use crate::policy::App;
use crate::proxy::framing::HeadError;
use crate::proxy::{Body, Fault, ForwardError, response};
use crate::service::HoldError;
use crate::service::identity::Unidentified;
use crate::service::select::SelectError;
use crate::service::sign_in::SignInError;
use crate::store::StoreError;
use crate::util::limits::warn_throttled;
use crate::util::metrics::Metrics;
use crate::util::offload::Overloaded;

const SOON: Duration = Duration::from_secs(2);

/// The texts reach the client, so none names a score, a threshold or a rule.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("this gateway serves no app under that host name")]
    UnknownHost,
    #[error(transparent)]
    Head(#[from] HeadError),
    #[error("{}{}", .0, .0.setting())]
    Unreadable(#[from] Unreadable),
    /// For one of the gateway's own routes.
    #[error("the body is larger than {0} bytes, which is all that this address takes")]
    TooLarge(usize),
    /// What came of it must never go to the app as if it were whole.
    #[error("the body broke off, or its chunks are malformed")]
    BrokenBody,
    #[error("the body did not arrive in time (--body-timeout)")]
    SlowBody,
    #[error(transparent)]
    Unidentified(Unidentified),
    #[error(
        "this request is not allowed, and nothing was sent; contact support if you think that it should be"
    )]
    Denied,
    #[error(
        "this request needs a way to confirm who you are, and you have none that it accepts; ask support to enrol you"
    )]
    NoFactor,
    #[error("too many failed attempts; try again later")]
    Locked(Duration),
    #[error(
        "too many requests are waiting for your approval (at most {0}{1}); approve or cancel one"
    )]
    TooManyHolds(usize, &'static str),
    #[error("too many {0}; try again later")]
    TooOften(&'static str, Duration),
    #[error("there is nothing here")]
    NotFound,
    #[error("this address takes {0}")]
    Method(&'static str),
    #[error("this request came from another site")]
    CrossSite,
    #[error("a release goes to the method and URL of the request that was held")]
    WrongTarget,
    #[error("{}", ended(*.0))]
    Ended(State),
    #[error("this method is not offered for this request")]
    NotOffered,
    /// With the attempts that are left.
    #[error("{0}")]
    Missed(Miss, u32),
    /// A step-up provider's own reason.
    #[error("{detail}")]
    Provider {
        status: u16,
        code: &'static str,
        detail: &'static str,
    },
    #[error("{}", .0.fault)]
    Upstream(ForwardError),
    #[error("the request was sent, but {0}; the outcome is unknown, so check before you repeat it")]
    CutOff(Fault),
    #[error("a store that this request needs is {}, and nothing was sent; try again shortly", trouble(.0))]
    Store(#[from] StoreError),
    #[error("{0}; try again shortly")]
    Overloaded(&'static str),
    #[error("the gateway failed: {0}")]
    Internal(&'static str),
}

fn trouble(error: &StoreError) -> &'static str {
    match error {
        StoreError::Timeout => "unavailable or slow (--store-timeout)",
        StoreError::Busy => "overloaded",
        StoreError::HistoryFull => "full (--history-users, --history-in-memory)",
        _ => "unavailable",
    }
}

fn ended(state: State) -> &'static str {
    match state {
        State::Pending => "this request has not been confirmed",
        State::InReview => "this request is waiting for a review",
        State::Verified => "this request has already been confirmed",
        State::Released => "this request has already been sent, and was not sent again",
        State::OutcomeUnknown => {
            "this request was already sent, and its outcome is unknown; it was not sent again"
        }
        State::Failed => "this request was not approved, and nothing was sent",
        State::Cancelled => "this request was cancelled, and nothing was sent",
        State::Expired => "this request has expired, and nothing was sent",
    }
}

impl Refusal {
    /// The status, and a code that clients may rely on.
    pub(super) fn kind(&self) -> (u16, &'static str) {
        use Unreadable::*;
        match self {
            Self::Malformed(_) | Self::BrokenBody | Self::Head(HeadError::Field) => {
                (400, "malformed")
            }
            Self::Head(HeadError::TooLarge(_) | HeadError::TooManyLines(_)) => {
                (431, "head-too-large")
            }
            Self::UnknownHost => (421, "unknown-host"),
            Self::Unreadable(TooLarge(_) | TooManyFields(_) | LongNames(_) | TooCostly)
            | Self::TooLarge(_) => (413, "too-large"),
            Self::Unreadable(MalformedType | UnknownType | Charset | Encoding) => {
                (415, "unreadable-type")
            }
            Self::Unreadable(
                Path | PathTooDeep | LongName(_) | Conflict(_) | Shape(_) | TooDeep(_) | Json(_)
                | Multipart(_) | Compression,
            ) => (400, "unreadable"),
            Self::SlowBody => (408, "slow-body"),
            Self::Unidentified(Unidentified::Unknown | Unidentified::UnknownKey(_)) => {
                (403, "unknown-user")
            }
            Self::Unidentified(Unidentified::InvalidToken(_)) => (401, "invalid-token"),
            Self::Unidentified(Unidentified::Challenged(_)) => (401, "sign-in-required"),
            Self::Unidentified(Unidentified::Ambiguous) => (400, "ambiguous-credentials"),
            Self::Unidentified(Unidentified::OtherUser) => (403, "other-user"),
            Self::Unidentified(Unidentified::ProviderUnavailable | Unidentified::Store(_))
            | Self::Store(_) => (503, "unavailable"),
            Self::Denied => (403, "denied"),
            Self::NoFactor => (403, "no-factor"),
            Self::Locked(_) => (429, "locked"),
            Self::TooManyHolds(..) => (429, "too-many-holds"),
            Self::TooOften(..) => (429, "too-often"),
            Self::NotFound => (404, "not-found"),
            Self::Method(_) => (405, "method-not-allowed"),
            Self::CrossSite => (403, "cross-site"),
            Self::WrongTarget => (400, "wrong-target"),
            Self::Ended(State::Pending | State::InReview | State::Verified) => (409, "wrong-state"),
            Self::Ended(State::Released) => (409, "released"),
            Self::Ended(State::OutcomeUnknown) => (409, "outcome-unknown"),
            Self::Ended(state @ (State::Failed | State::Cancelled | State::Expired)) => {
                (410, state.name())
            }
            Self::NotOffered => (403, "not-offered"),
            Self::Provider { status, code, .. } => (*status, code),
            Self::Missed(miss, _) => (403, miss.code()),
            Self::Upstream(ForwardError {
                fault,
                was_written: false,
            }) => (fault.status().as_u16(), "app-unreachable"),
            Self::Upstream(ForwardError {
                fault,
                was_written: true,
            }) => (fault.status().as_u16(), "app-failed"),
            Self::CutOff(fault) => (fault.status().as_u16(), "outcome-unknown"),
            Self::Overloaded(_) => (503, "overloaded"),
            Self::Internal(_) => (500, "internal"),
        }
    }

    pub(super) fn code(&self) -> &'static str {
        self.kind().1
    }

    pub(super) fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.kind().0).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub(super) fn wait(&self) -> Option<Duration> {
        match self {
            Self::Locked(wait) | Self::TooOften(_, wait) => Some(*wait),
            Self::TooManyHolds(..) => Some(crate::util::clock::MINUTE),
            _ => (self.kind().0 == 503).then_some(SOON),
        }
    }

    /// What a page needs in order to show it.
    pub(super) fn shown(&self) -> Value {
        let left = if let Self::Missed(miss, left) = self {
            miss.counts().then_some(*left)
        } else {
            None
        };
        let minutes = self.wait().map(|wait| wait.as_secs().div_ceil(60).max(1));
        json!({"code": self.code(), "detail": self.to_string(), "minutes": minutes, "attempts_left": left})
    }

    pub(super) fn respond(
        &self,
        metrics: &Metrics,
        audience: &Audience,
        app: Option<&App>,
    ) -> Response<Body> {
        let response = if audience.is_navigation {
            Page::new(app, audience.languages()).respond(
                self.status(),
                "problem.html",
                json!({"problem": self.shown()}),
            )
        } else {
            let members = match self {
                Self::Missed(miss, left) if miss.counts() => json!({"attempts_left": left}),
                Self::Ended(state) => json!({"state": state}),
                Self::CutOff(_) => json!({"state": State::OutcomeUnknown}),
                _ => json!({}),
            };
            response::problem(self.status(), self.code(), &self.to_string(), members)
        };
        self.annotate(metrics, response)
    }

    /// Adds the headers that go with this refusal, and counts it.
    pub(super) fn annotate(
        &self,
        metrics: &Metrics,
        mut response: Response<Body>,
    ) -> Response<Body> {
        let headers = response.headers_mut();
        if let Self::Unidentified(Unidentified::Challenged(challenges)) = self {
            // A step of a handshake is no refusal.
            for line in challenges.iter() {
                headers.append(WWW_AUTHENTICATE, line.clone());
            }
            return response;
        }
        metrics.refusals.with([self.code()]).inc();
        if let Some(wait) = self.wait() {
            headers.insert(
                RETRY_AFTER,
                (wait.as_millis().div_ceil(1000) as u64).max(1).into(),
            );
        }
        match self {
            Self::Upstream(ForwardError { fault, .. }) | Self::CutOff(fault) => {
                drop(headers.insert("proxy-status", fault.proxy_status()))
            }
            Self::Method(methods) => drop(headers.insert(ALLOW, HeaderValue::from_static(methods))),
            Self::Unidentified(Unidentified::InvalidToken(_)) => {
                headers.insert(
                    WWW_AUTHENTICATE,
                    HeaderValue::from_static("Bearer error=\"invalid_token\""),
                );
            }
            Self::SlowBody | Self::BrokenBody => {
                drop(headers.insert(CONNECTION, HeaderValue::from_static("close")))
            }
            Self::Store(error) => warn_throttled!("{error}"),
            Self::Head(_) | Self::Overloaded(_) => {
                warn_throttled!("refused a request: {self}")
            }
            Self::Internal(cause) => tracing::error!("{cause}"),
            _ => {}
        }
        response
    }
}

impl From<ForwardError> for Refusal {
    fn from(failure: ForwardError) -> Self {
        Self::Upstream(failure)
    }
}

impl From<Unidentified> for Refusal {
    fn from(reason: Unidentified) -> Self {
        match reason {
            Unidentified::Store(error) => Self::Store(error),
            reason => Self::Unidentified(reason),
        }
    }
}

impl From<SignInError> for Refusal {
    fn from(error: SignInError) -> Self {
        match error {
            SignInError::SessionInUrl => Self::Malformed(
                "the address has a session in it that cannot be used; open the sign-in page again",
            ),
            SignInError::Unidentified(reason) => reason.into(),
            SignInError::Store(error) => Self::Store(error),
        }
    }
}

impl From<Overloaded> for Refusal {
    fn from(_: Overloaded) -> Self {
        Self::Overloaded("too many large requests are waiting to be read")
    }
}

impl From<SelectError> for Refusal {
    fn from(error: SelectError) -> Self {
        match error {
            SelectError::Unreadable(cause) => cause.into(),
            SelectError::NoUserField => Self::Malformed("the field that names the user is missing"),
            SelectError::Unidentified(reason) => reason.into(),
            SelectError::Overloaded(error) => error.into(),
        }
    }
}

impl From<HoldError> for Refusal {
    fn from(error: HoldError) -> Self {
        let unavailable = |code, detail| Self::Provider {
            status: 503,
            code,
            detail,
        };
        match error {
            HoldError::Missing => Self::NotFound,
            HoldError::State(state) => Self::Ended(state),
            HoldError::Locked(wait) => Self::Locked(wait),
            HoldError::NotOffered => Self::NotOffered,
            HoldError::TooOften(wait) => Self::TooOften("codes have been sent", wait),
            HoldError::Missed(miss, attempts_left) => Self::Missed(miss, attempts_left),
            HoldError::NoFactor => Self::NoFactor,
            HoldError::TooManyHolds(max) => Self::TooManyHolds(max, ", by hold.max_per_user"),
            HoldError::TooManyHeldBytes(max) => {
                Self::TooManyHolds(max, " bytes, by hold.max_bytes_per_user")
            }
            HoldError::NoRoom => {
                Self::Overloaded("there is no room for more held requests (--max-held-bytes)")
            }
            HoldError::Denied => Self::Denied,
            HoldError::Unidentified(reason) => reason.into(),
            HoldError::EngineUnavailable => Self::Overloaded(
                "a check that this request needs is unavailable, and nothing was sent",
            ),
            HoldError::MailUnavailable => unavailable(
                "mail-away",
                "the code could not be mailed; try again shortly, or use another method",
            ),
            HoldError::IdentityProviderUnavailable => unavailable(
                "sso-away",
                "the identity provider is not answering; try again shortly, or use another method",
            ),
            HoldError::Store(error) => Self::Store(error),
        }
    }
}
