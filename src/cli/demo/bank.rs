//! The sample bank: an ordinary app with a password, a session cookie and no second factor.
//! All that it sees of the gateway is the headers that arrive with a payment.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{HeaderMap, Request, Response, StatusCode};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::{places, web};
use crate::inspect::cookie;
use crate::proxy::response;
use crate::proxy::{Body, headers};
use crate::util::crypto;
use crate::util::text::printable;

pub(super) const NEWCOMER: &str = "alex";
pub(super) const PASSWORD: &str = "demo";
const COOKIE: &str = "BANKSESSION";
const OPENING_BALANCE: u32 = 250_000;
/// The most sessions, and the most payments, that are remembered. The oldest go first.
const MAX_RECORDS: usize = 2000;
const PLACES: [(&str, &str); 5] = [
    ("London", places::LONDON),
    ("Manchester", places::MANCHESTER),
    ("Paris", places::PARIS),
    ("New York", places::NEW_YORK),
    ("Sydney", places::SYDNEY),
];

/// Marks the response to an accepted sign-in, with the customer's name.
#[derive(Clone)]
pub(super) struct SignedIn(pub(super) String);

#[derive(Default)]
pub(super) struct Bank {
    /// Each session's cookie and customer.
    sessions: RefCell<VecDeque<(String, String)>>,
    payments: RefCell<VecDeque<Payment>>,
}

struct Payment {
    id: u64,
    customer: String,
    amount: Decimal,
    to_account: String,
    received: Value,
}

impl Bank {
    pub(super) fn handle(&self, request: &Request<Bytes>) -> Response<Body> {
        let route = (request.method().as_str(), request.uri().path());
        match (route, self.customer(request.headers())) {
            (("POST", "/login"), _) => self.sign_in(request.body()),
            (("GET", "/login"), _) | (("GET", "/"), None) => sign_in_page(StatusCode::OK),
            (_, None) => web::redirect(StatusCode::SEE_OTHER, "/login"),
            (("POST", "/logout"), Some(_)) => self.sign_out(request.headers()),
            (("GET", "/" | "/home"), Some(customer)) => {
                web::page(StatusCode::OK, "home.html", &self.account(&customer))
            }
            (("GET", "/fetch"), Some(customer)) => web::page(
                StatusCode::OK,
                "fetch.html",
                &json!({"customer": customer, "places": PLACES}),
            ),
            (("POST", "/transfer"), Some(customer)) => {
                match self.pay(&customer, request, &form(request.body())) {
                    Ok(id) => web::redirect(StatusCode::SEE_OTHER, &format!("/payments/{id}")),
                    Err(reason) => problem(StatusCode::UNPROCESSABLE_ENTITY, &customer, reason),
                }
            }
            (("POST", "/api/transfer"), Some(customer)) => {
                match self.pay(
                    &customer,
                    request,
                    &serde_json::from_slice(request.body()).unwrap_or_default(),
                ) {
                    Ok(id) => response::json(
                        StatusCode::CREATED,
                        &self.receipt(&customer, id).unwrap_or_default(),
                    ),
                    Err(reason) => {
                        response::json(StatusCode::UNPROCESSABLE_ENTITY, &json!({"detail": reason}))
                    }
                }
            }
            ((_, path), Some(customer)) => {
                match path
                    .strip_prefix("/payments/")
                    .and_then(|id| self.receipt(&customer, id.parse().ok()?))
                {
                    Some(receipt) => web::page(StatusCode::OK, "payment.html", &receipt),
                    None => problem(StatusCode::NOT_FOUND, &customer, "There is no such page."),
                }
            }
        }
    }

    pub(super) fn customer(&self, headers: &HeaderMap) -> Option<String> {
        let id = session_id(headers)?;
        let sessions = self.sessions.borrow();
        sessions
            .iter()
            .find(|(known, _)| known.as_bytes() == id)
            .map(|(_, customer)| customer.clone())
    }

    fn sign_in(&self, body: &[u8]) -> Response<Body> {
        let form = form(body);
        let customer = field(&form, "username").to_lowercase();
        if !(1..=256).contains(&customer.len()) || field(&form, "password") != PASSWORD {
            return sign_in_page(StatusCode::FORBIDDEN);
        }
        let id = crypto::random_id();
        let mut response = web::redirect(StatusCode::FOUND, "/home");
        let cookie = format!("{COOKIE}={id}; Path=/; HttpOnly; SameSite=Lax");
        response
            .headers_mut()
            .insert(SET_COOKIE, headers::value(cookie));
        response.extensions_mut().insert(SignedIn(customer.clone()));
        push_bounded(&self.sessions, (id, customer));
        response
    }

    fn sign_out(&self, request: &HeaderMap) -> Response<Body> {
        self.sessions
            .borrow_mut()
            .retain(|(id, _)| Some(id.as_bytes()) != session_id(request));
        let mut response = web::redirect(StatusCode::SEE_OTHER, "/login");
        response.headers_mut().insert(
            SET_COOKIE,
            headers::value(format!("{COOKIE}=; Path=/; Max-Age=0")),
        );
        response
    }

    fn pay(
        &self,
        customer: &str,
        request: &Request<Bytes>,
        fields: &Value,
    ) -> Result<u64, &'static str> {
        let amount = Decimal::from_str_exact(&field(fields, "amount")).ok();
        let amount = amount.filter(|amount| *amount > Decimal::ZERO && amount.scale() <= 2);
        let amount = amount.ok_or("Give an amount such as 25 or 19.99.")?;
        let to_account = printable(&field(fields, "to_account"), 80);
        if to_account.is_empty() {
            return Err("Say whom to pay.");
        }
        if amount > self.balance(customer) {
            return Err("That is more than your balance.");
        }
        let id = self.payments.borrow().front().map_or(1, |last| last.id + 1);
        let received = received(request);
        push_bounded(
            &self.payments,
            Payment {
                id,
                customer: customer.to_owned(),
                amount,
                to_account,
                received,
            },
        );
        Ok(id)
    }

    fn balance(&self, customer: &str) -> Decimal {
        let payments = self.payments.borrow();
        let spent: Decimal = payments
            .iter()
            .filter(|it| it.customer == customer)
            .map(|it| it.amount)
            .sum();
        Decimal::from(OPENING_BALANCE) - spent
    }

    fn account(&self, customer: &str) -> Value {
        let payments = self.payments.borrow();
        let latest: Vec<_> = payments
            .iter()
            .filter(|it| it.customer == customer)
            .take(8)
            .map(Payment::view)
            .collect();
        json!({"customer": customer, "balance": pounds(self.balance(customer)), "payments": latest})
    }

    fn receipt(&self, customer: &str, id: u64) -> Option<Value> {
        self.payments
            .borrow()
            .iter()
            .find(|it| it.id == id && it.customer == customer)
            .map(Payment::view)
    }
}

impl Payment {
    fn view(&self) -> Value {
        let Self {
            id,
            customer,
            amount,
            to_account,
            received,
        } = self;
        json!({"id": id, "customer": customer, "amount": pounds(*amount), "to_account": to_account, "received": received})
    }
}

/// The request as it arrived, for show. A real app checks the token's signature before it reads it.
fn received(request: &Request<Bytes>) -> Value {
    let added = request
        .headers()
        .iter()
        .filter(|(name, _)| name.as_str().starts_with("stepgate-"));
    let added: BTreeMap<_, _> = added
        .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)))
        .collect();
    let claims = added
        .get("stepgate-token")
        .and_then(|token| crypto::from_base64url(token.split('.').nth(1)?));
    json!({
        "line": format!("{} {}", request.method(), request.uri().path()),
        "headers": added,
        "body": printable(&String::from_utf8_lossy(request.body()), 400),
        "body_sha256": crypto::base64url(crypto::sha256(request.body())),
        "claims": claims.and_then(|claims| serde_json::from_slice::<Value>(&claims).ok()),
    })
}

fn sign_in_page(status: StatusCode) -> Response<Body> {
    let values =
        json!({"newcomer": NEWCOMER, "password": PASSWORD, "was_wrong": !status.is_success()});
    web::page(status, "login.html", &values)
}

fn problem(status: StatusCode, customer: &str, reason: &str) -> Response<Body> {
    web::page(
        status,
        "problem.html",
        &json!({"customer": customer, "reason": reason}),
    )
}

fn session_id(headers: &HeaderMap) -> Option<&[u8]> {
    cookie::pairs(headers)
        .find(|(name, _)| *name == COOKIE.as_bytes())
        .map(|(_, id)| id)
}

fn form(body: &[u8]) -> Value {
    url::form_urlencoded::parse(body).take(16).collect()
}

fn field(fields: &Value, name: &str) -> String {
    match fields.get(name) {
        Some(Value::String(text)) => text.trim().to_owned(),
        Some(Value::Number(number)) => number.to_string(),
        _ => String::new(),
    }
}

fn push_bounded<T>(list: &RefCell<VecDeque<T>>, newest: T) {
    let mut list = list.borrow_mut();
    list.push_front(newest);
    list.truncate(MAX_RECORDS);
}

/// No amount here reaches a million, so one separator is enough.
fn pounds(amount: Decimal) -> String {
    let mut digits = format!("{amount:.2}");
    if digits.len() > "999.99".len() {
        digits.insert(digits.len() - "999.99".len(), ',');
    }
    format!("£{digits}")
}
