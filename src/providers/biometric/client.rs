//! The calls to a biometric provider: start a check, relay a capture, fetch a result.

use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, Response, StatusCode};
use serde_json::Value;

use super::wire::{self, HttpRequest, SessionParams};
use super::{biometry, facesign, generic, privateid, quantum};
use crate::domain::biometric::check::{Check, Launch};
use crate::domain::biometric::evidence::Finding;
use crate::domain::hold::Subject;
use crate::policy::biometric::{Provider, Vendor};
use crate::util::http_client;
use crate::util::metrics::Metrics;

const MAX_CHALLENGE: usize = 16 << 10;

/// One provider of one app.
pub(crate) struct Client<'a> {
    pub(crate) app: &'a str,
    pub(crate) name: &'a str,
    pub(crate) provider: &'a Provider,
    pub(crate) metrics: &'a Metrics,
}

/// The result of one call.
pub(crate) struct Reply<T> {
    /// `None` if no usable response came.
    pub(crate) value: Option<T>,
    /// How long to stop polling, if the response was a 429.
    pub(crate) retry_after: Option<Duration>,
}

/// A check that the vendor has started.
pub(crate) struct Started {
    /// The vendor's id for it, if it has one.
    pub(crate) session: Option<String>,
    pub(crate) launch: Launch,
}

impl<T> Reply<T> {
    fn new(value: Option<T>) -> Self {
        Self {
            value,
            retry_after: None,
        }
    }
}

impl Client<'_> {
    pub(crate) async fn start(&self, check: &Check, params: &SessionParams<'_>) -> Reply<Started> {
        let provider = self.provider;
        let request = match provider.vendor {
            Vendor::FaceSign => facesign::start_request(provider, check, params),
            Vendor::PrivateId => privateid::start_request(provider, check, params),
            Vendor::Generic => generic::start_request(provider, check, params),
            Vendor::Quantum => quantum::start_request(provider, check),
            Vendor::Biometry => {
                return Reply::new(Some(Started {
                    session: None,
                    launch: Launch::Phrase(biometry::phrase()),
                }));
            }
        };
        self.call(request, |response| {
            let started = parse_started(provider.vendor, success_body(response)?);
            if started.is_none() {
                tracing::warn!(
                    app = self.app,
                    provider = self.name,
                    "a provider's response lacks what a check needs"
                );
            }
            started
        })
        .await
    }

    /// The request that relays a capture. The error says what is wrong with the capture.
    pub(crate) fn capture_request(
        &self,
        check: &Check,
        about: &Subject,
        media: &str,
        capture: &[u8],
    ) -> Result<HttpRequest, &'static str> {
        match self.provider.vendor {
            Vendor::Quantum => quantum::capture_request(self.provider, check, about, capture),
            _ => biometry::capture_request(self.provider, check, media, capture),
        }
    }

    /// Sends what [`Self::capture_request`] has built.
    pub(crate) async fn relay(&self, check: &Check, request: HttpRequest) -> Reply<Finding> {
        self.call(request, |response| match self.provider.vendor {
            Vendor::Quantum => {
                let finding = quantum::parse(response.body())?;
                // The status of a refusal is not documented, so only a pass has to come with a 2xx.
                (response.status().is_success() || !check.is_passed_by(&finding)).then_some(finding)
            }
            _ => Some(biometry::parse(
                check,
                response.headers(),
                success_body(response)?,
            )),
        })
        .await
    }

    /// The result of a hosted check, once it has one.
    pub(crate) async fn fetch(&self, check: &Check, session: &str) -> Reply<Finding> {
        let provider = self.provider;
        let (request, parse): (_, fn(&Check, &Value) -> Option<Finding>) = match provider.vendor {
            Vendor::FaceSign => (facesign::fetch_request(provider, session), facesign::parse),
            Vendor::PrivateId => (
                privateid::fetch_request(provider, session),
                privateid::parse,
            ),
            Vendor::Generic => (generic::fetch_request(provider, session), generic::parse),
            Vendor::Quantum | Vendor::Biometry => return Reply::new(None),
        };
        self.call(request, |response| parse(check, success_body(response)?))
            .await
    }

    /// A body that is not JSON is passed to `parse` as null. No body is logged.
    async fn call<T>(
        &self,
        request: HttpRequest,
        parse: impl FnOnce(&Response<Value>) -> Option<T>,
    ) -> Reply<T> {
        let result = http_client::call(request, self.provider.timeout).await;
        let label = match &result {
            Ok(response) if response.status().is_success() => "ok",
            Ok(response) if response.status() == StatusCode::TOO_MANY_REQUESTS => "rate_limited",
            Err(http_client::Error::Timeout(_)) => "timeout",
            Ok(_) | Err(_) => "error",
        };
        self.metrics
            .outside_calls
            .with([self.app, self.name, label])
            .inc();
        let response = match result {
            Ok(response) => response.map(|body| serde_json::from_slice(&body).unwrap_or_default()),
            Err(error) => {
                tracing::warn!(app = self.app, provider = self.name, %error, "a provider did not respond");
                return Reply::new(None);
            }
        };
        let mut reply = Reply::new(parse(&response));
        match response.status().as_u16() {
            // A session that has no result yet may be reported as missing.
            200..300 | 404 => {}
            429 => reply.retry_after = Some(retry_after(response.headers())),
            status => tracing::warn!(
                app = self.app,
                provider = self.name,
                status,
                "a provider refused a call"
            ),
        }
        reply
    }
}

fn success_body(response: &Response<Value>) -> Option<&Value> {
    response.status().is_success().then(|| response.body())
}

fn parse_started(vendor: Vendor, body: &Value) -> Option<Started> {
    let hosted = |session_pointer, url_pointer| {
        let session = wire::id(body, session_pointer)?;
        let url = wire::text(body, url_pointer);
        wire::is_web_url(url).then(|| Started {
            session: Some(session),
            launch: Launch::Url(url.to_owned()),
        })
    };
    match vendor {
        Vendor::FaceSign => hosted("/session/id", "/clientSecret/url"),
        Vendor::PrivateId => hosted("/sessionId", "/launchUrl"),
        Vendor::Generic => hosted("/id", "/url"),
        Vendor::Quantum => {
            let challenge = quantum::unwrapped(body);
            let is_valid = challenge.is_object() && challenge.to_string().len() <= MAX_CHALLENGE;
            is_valid.then(|| Started {
                session: None,
                launch: Launch::Challenge(challenge.clone()),
            })
        }
        Vendor::Biometry => None,
    }
}

fn retry_after(headers: &HeaderMap) -> Duration {
    let seconds = headers
        .get(RETRY_AFTER)
        .and_then(|value| value.to_str().ok()?.trim().parse().ok());
    Duration::from_secs(seconds.unwrap_or(10).clamp(1, 300))
}
