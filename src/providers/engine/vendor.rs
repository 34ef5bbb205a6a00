//! What differs from one engine to the next: the form of its requests and of its answers.

mod alloy;
mod minfraud;
mod own;
mod quantum_elixir;
mod sardine;
mod silverfort;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Method, Request, request};
use serde_json::Value;

use super::disclosure::Disclosure;
use super::feedback::{Event, Feedback};
use super::mapping::Effect;
use super::{Failure, Stage};
use crate::policy::item::{Item, Section};
use crate::util::clock::Time;

pub(super) const KINDS: [&Kind; 6] =
    [&sardine::KIND, &alloy::KIND, &silverfort::KIND, &quantum_elixir::KIND, &minfraud::KIND, &own::KIND];

/// One value of `type`.
pub(super) struct Kind {
    pub(super) name: &'static str,
    /// Its own keys in the policy, which `read` reads.
    pub(super) keys: &'static [&'static str],
    pub(super) read: fn(&Section<'_>, &Disclosure) -> Option<Box<dyn Vendor>>,
    /// Places in the request that the gateway fills, and `send` may not.
    pub(super) reserved: &'static [&'static str],
    pub(super) answers: &'static [(&'static str, Effect)],
    pub(super) scale: Scale,
    pub(super) feedback: Option<Listener>,
}

/// What an engine's score means until the policy gives `scores`.
#[derive(Clone, Copy)]
pub(super) enum Scale {
    Absent,
    Points,
    Bands(&'static [(f64, Effect)]),
}

/// How an engine takes feedback.
pub(super) struct Listener {
    /// Its word for each event that it is told of by default.
    pub(super) words: &'static [(Event, &'static str)],
    pub(super) check: fn(&str) -> Result<(), &'static str>,
    pub(super) about: Topic,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Topic {
    /// An answer that it gave, so there has to be a reference.
    Answer,
    /// The user, so it has to be more than a name that a stranger typed.
    User,
    Anything,
}

/// Builds requests and reads answers, and does no I/O. Implementations hold credentials, so they
/// do not derive `Debug`.
pub(super) trait Vendor: Send + Sync {
    fn ask(&self, base: &str, question: &Question<'_>) -> Result<Request<Bytes>, Failure>;

    /// Reads the JSON of a 2xx.
    fn verdict(&self, question: &Question<'_>, answer: &Value) -> Result<Verdict, Failure>;

    /// `word` is the engine's own for the event.
    fn tell(&self, _base: &str, _feedback: &Feedback, _word: &str, _now: Time) -> Option<http::Result<Request<Bytes>>> {
        None
    }

    /// Whether a 2xx to feedback means what it seems to.
    fn has_heard(&self, _answer: &Value) -> bool {
        true
    }
}

/// All that a vendor may know of a request.
pub(super) struct Question<'a> {
    pub(super) id: String,
    pub(super) app: &'a str,
    pub(super) action: &'a str,
    pub(super) stage: Stage,
    pub(super) now: Time,
    /// An object of what `send` lists.
    pub(super) data: Value,
    /// The places whose value is missing or may not be the one that the app will read.
    pub(super) unclear: Vec<&'a str>,
}

#[derive(Default)]
pub(super) struct Verdict {
    pub(super) word: Option<String>,
    pub(super) score: Option<f64>,
    pub(super) reasons: Vec<String>,
    pub(super) reference: Option<String>,
    /// It left out some of what it was sent.
    pub(super) is_partial: bool,
}

fn head(method: Method, url: String, authorization: &str) -> request::Builder {
    Request::builder().method(method).uri(url).header(AUTHORIZATION, authorization).header(ACCEPT, "application/json")
}

fn with_json(head: request::Builder, body: &Value) -> http::Result<Request<Bytes>> {
    head.header(CONTENT_TYPE, "application/json").body(body.to_string().into())
}

/// Unlike [`Item::parse`], this never quotes the value.
fn credential(item: Item<'_>) -> Option<String> {
    let text = item.text()?;
    let is_usable = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    let message = "this credential is empty, or has a space or a character outside ASCII";
    item.require(is_usable, message, "copy it again from where it was issued").map(|()| text)
}

/// The `Authorization` header for two keys of the section.
fn basic(section: &Section<'_>, user: &str, password: &str) -> Option<String> {
    let [user, password] = [user, password].map(|key| section.required(key, credential));
    Some(crate::util::http_client::basic(&user?, &password?))
}

fn text<'a>(answer: &'a Value, pointer: &'static str) -> Result<&'a str, Failure> {
    answer.pointer(pointer).and_then(Value::as_str).ok_or(Failure::Lacks(pointer))
}

/// A score that is absent, or from 0 to 100.
fn score(answer: &Value, pointer: &'static str) -> Result<Option<f64>, Failure> {
    let read = |score: &Value| score.as_f64().filter(|it| (0.0..=100.0).contains(it)).ok_or(Failure::Lacks(pointer));
    answer.pointer(pointer).filter(|score| !score.is_null()).map(read).transpose()
}

/// The texts in a list, where each item is a text or has a `code`.
fn codes(answer: &Value, pointer: &str) -> Vec<String> {
    let items = answer.pointer(pointer).and_then(Value::as_array).into_iter().flatten();
    items.filter_map(|item| item.get("code").unwrap_or(item).as_str().map(str::to_owned)).collect()
}
