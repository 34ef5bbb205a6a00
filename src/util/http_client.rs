//! Calls that the gateway makes on its own behalf: to vendors, identity providers and apps.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use crate::util::clock::Time;
use crate::util::text::with_causes;
use crate::util::tls::client_tls;

const MAX_RESPONSE_BYTES: usize = 8 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the request is malformed: {0}")]
    Request(#[from] http::Error),
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error("{0}")]
    Transport(String),
}

/// Sends the request and reads the whole response within `timeout`. Redirects are not followed.
pub(crate) async fn call(
    request: http::Result<Request<Bytes>>,
    timeout: Duration,
) -> Result<Response<Bytes>, Error> {
    let exchange = async {
        let (head, body) = open(request).await?.into_parts();
        let body = Limited::new(body, MAX_RESPONSE_BYTES).collect().await;
        let body = body.map_err(|error| Error::Transport(error.to_string()))?;
        Ok(Response::from_parts(head, body.to_bytes()))
    };
    tokio::time::timeout(timeout, exchange)
        .await
        .map_err(|_| Error::Timeout(timeout))?
}

/// Sends the request and returns at the head of the response. The caller sets the timeouts.
pub(crate) async fn open(
    request: http::Result<Request<Bytes>>,
) -> Result<Response<hyper::body::Incoming>, Error> {
    let mut request = request?.map(Full::new);
    let agent = http::HeaderValue::from_static(concat!("stepgate/", env!("CARGO_PKG_VERSION")));
    request
        .headers_mut()
        .entry(http::header::USER_AGENT)
        .or_insert(agent);
    client()?
        .request(request)
        .await
        .map_err(|error| Error::Transport(with_causes(&error)))
}

type SharedClient = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

fn client() -> Result<&'static SharedClient, Error> {
    static CLIENT: OnceLock<Result<SharedClient, String>> = OnceLock::new();
    let client = CLIENT.get_or_init(|| {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let tls = HttpsConnectorBuilder::new().with_tls_config(client_tls(None, None)?);
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(2))
            .pool_max_idle_per_host(32);
        builder.http1_title_case_headers(true);
        let connector = tls.https_or_http().enable_http1().wrap_connector(tcp);
        Ok(builder.build(connector))
    });
    client
        .as_ref()
        .map_err(|error| Error::Transport(error.clone()))
}

/// `name=value&…`, for a query or a form.
pub(crate) fn form<'a>(pairs: impl IntoIterator<Item = &'a (&'a str, &'a str)>) -> String {
    url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs)
        .finish()
}

/// Text made safe as one segment of a path.
pub(crate) fn segment(text: &str) -> impl std::fmt::Display {
    const ESCAPED: &percent_encoding::AsciiSet =
        &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    percent_encoding::utf8_percent_encode(text, ESCAPED)
}

/// The value of an `Authorization` header for HTTP Basic.
pub(crate) fn basic(user: &str, password: &str) -> String {
    use base64::Engine;
    format!(
        "Basic {}",
        base64::engine::general_purpose::STANDARD.encode(format!("{user}:{password}"))
    )
}

/// Whether a host is this machine, to which secrets may travel unencrypted.
pub(crate) fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    host == "localhost"
        || host.ends_with(".localhost")
        || address.is_ok_and(|address| address.is_loopback())
}

/// Signs a body that goes to the operator's own service, with the time, so that it cannot be replayed.
pub(crate) fn signed(
    request: http::request::Builder,
    key: &aws_lc_rs::hmac::Key,
    body: &impl std::fmt::Display,
    now: Time,
) -> http::request::Builder {
    let time = now.seconds();
    let tag = hex::encode(aws_lc_rs::hmac::sign(
        key,
        format!("{time}.{body}").as_bytes(),
    ));
    request.header("stepgate-signature", format!("t={time},v1={tag}"))
}

/// The delay that a response asks for, in seconds or as a date.
pub(crate) fn retry_after(headers: &http::HeaderMap) -> Option<Duration> {
    let text = headers
        .get(http::header::RETRY_AFTER)?
        .to_str()
        .ok()?
        .trim();
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = jiff::fmt::rfc2822::DateTimeParser::new()
        .parse_timestamp(text)
        .ok()?;
    Some(Time(date.as_millisecond()).since(Time::now()))
}
