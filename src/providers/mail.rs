//! Sending mail over SMTP.

use std::sync::Arc;
use std::time::Duration;

use lettre::message::header::ContentType;
use lettre::message::{Mailbox, Message};
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use tokio::sync::Semaphore;

use crate::util::http_client::is_loopback;
use crate::util::metrics::Metrics;
use crate::util::text::printable;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONCURRENT: usize = 32;
const MAX_WAITING: usize = 1000;
/// The delay before each attempt to send a mail in the background.
const ATTEMPT_DELAYS: [Duration; 3] = [
    Duration::ZERO,
    Duration::from_secs(15),
    Duration::from_secs(120),
];

type Transport = AsyncSmtpTransport<Tokio1Executor>;

pub(crate) struct Mailer {
    transport: Transport,
    from: Mailbox,
    metrics: Arc<Metrics>,
    sending: Semaphore,
    waiting: Arc<Semaphore>,
}

/// Plain text only, so that nothing in a request can become markup or a disguised link.
pub(crate) struct Mail {
    pub(crate) app: String,
    pub(crate) to: String,
    pub(crate) subject: String,
    pub(crate) text: String,
}

/// The cause is in the log.
pub(crate) struct Unsent;

impl Mailer {
    /// No error quotes the URL, which may hold a password.
    pub(crate) fn new(url: &str, from: &str, metrics: &Arc<Metrics>) -> Result<Self, String> {
        const FORMS: &str = "--smtp takes smtps://host, smtp+starttls://host, or smtp://host for loopback, with an optional user:password@ and :port";
        let url = url::Url::parse(url).map_err(|_| FORMS)?;
        let host = url.host_str().ok_or(FORMS)?.trim_matches(['[', ']']);
        let mut builder = match (url.scheme(), url.query()) {
            ("smtps", None) => Transport::relay(host),
            ("smtp+starttls", None) | ("smtp", Some("tls=required")) => {
                Transport::starttls_relay(host)
            }
            ("smtp", None) if is_loopback(host) => Ok(Transport::builder_dangerous(host)),
            _ => return Err(FORMS.to_owned()),
        }
        .map_err(|error| format!("cannot set up TLS for --smtp: {error}"))?;
        if let Some(port) = url.port() {
            builder = builder.port(port);
        }
        if !url.username().is_empty() {
            let decode = |text| {
                percent_encoding::percent_decode_str(text)
                    .decode_utf8_lossy()
                    .into_owned()
            };
            builder = builder.credentials(Credentials::new(
                decode(url.username()),
                decode(url.password().unwrap_or_default()),
            ));
        }
        Ok(Self {
            transport: builder.timeout(Some(TIMEOUT)).build(),
            from: from.parse().map_err(
                |_| "--mail-from takes an address, such as `Bank <security@bank.example>`",
            )?,
            metrics: Arc::clone(metrics),
            sending: Semaphore::new(MAX_CONCURRENT),
            waiting: Arc::new(Semaphore::new(MAX_WAITING)),
        })
    }

    /// Returns once the server has accepted it.
    pub(crate) async fn send(&self, mail: &Mail) -> Result<(), Unsent> {
        let sending = async {
            let message = Message::builder()
                .from(self.from.clone())
                .to(Mailbox::new(
                    None,
                    mail.to.parse().map_err(|_| "the address is malformed")?,
                ))
                .subject(printable(&mail.subject, 200))
                .message_id(Some(format!(
                    "<{}@{}>",
                    crate::util::crypto::random_id(),
                    self.from.email.domain()
                )))
                .header(ContentType::TEXT_PLAIN)
                .body(mail.text.clone());
            let _permit = self.sending.acquire().await;
            self.transport
                .send(message.map_err(|error| error.to_string())?)
                .await
                .map_err(|error| error.to_string())
        };
        let sent = tokio::time::timeout(TIMEOUT, sending)
            .await
            .unwrap_or_else(|_| Err("no answer in time".to_owned()));
        self.metrics
            .outside_calls
            .with([&mail.app, "smtp", if sent.is_ok() { "ok" } else { "error" }])
            .inc();
        if let Err(cause) = sent {
            tracing::warn!(
                app = mail.app,
                "cannot send mail: {}",
                printable(&cause, 300)
            );
            return Err(Unsent);
        }
        Ok(())
    }

    /// Sends in the background, with retries.
    pub(crate) fn post(self: &Arc<Self>, mail: Mail) {
        let Ok(permit) = Arc::clone(&self.waiting).try_acquire_owned() else {
            return tracing::warn!(app = mail.app, "too much mail is waiting; one was dropped");
        };
        let mailer = Arc::clone(self);
        tokio::task::spawn_local(async move {
            let _permit = permit;
            for delay in ATTEMPT_DELAYS {
                tokio::time::sleep(delay).await;
                if mailer.send(&mail).await.is_ok() {
                    return;
                }
            }
        });
    }
}
