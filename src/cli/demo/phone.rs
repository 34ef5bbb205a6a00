//! A stand-in for the customer's phone: an authenticator app and a mail app.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{Response, StatusCode};
use serde_json::json;

use super::inbox::Inbox;
use super::policy::APP;
use super::web;
use crate::domain::factors::totp::Totp;
use crate::domain::factors::{Factors, parse_email};
use crate::policy::Snapshot;
use crate::proxy::Body;
use crate::store::Ledger;
use crate::util::clock::Time;
use crate::util::crypto;

pub(super) struct Phone {
    ledger: Arc<Ledger>,
    policy: Arc<ArcSwap<Snapshot>>,
    inbox: Inbox,
}

impl Phone {
    pub(super) fn new(
        ledger: &Arc<Ledger>,
        policy: &Arc<ArcSwap<Snapshot>>,
        inbox: &Inbox,
    ) -> Self {
        Self {
            ledger: Arc::clone(ledger),
            policy: Arc::clone(policy),
            inbox: inbox.clone(),
        }
    }

    /// Enrols a customer who is new to the gateway, as an operator would have beforehand.
    pub(super) async fn enrol(&self, customer: &str) {
        let Some(user) = self.user(customer) else {
            return;
        };
        let enrolled = self.ledger.write(move |tx| {
            if tx.factors(APP, &user)?.is_some() {
                return Ok(());
            }
            let numbered = || format!("{:x}@example.com", crypto::stable_hash(&[user.as_bytes()]));
            let email = parse_email(&format!("{user}@example.com")).unwrap_or_else(|_| numbered());
            let factors = Factors {
                email: Some(email),
                totp: Some(Totp::generate()),
                ..Factors::default()
            };
            tx.save_factors(APP, &user, &factors)
        });
        if let Err(error) = enrolled.await {
            tracing::warn!(%error, "cannot enrol a customer of the sample bank");
        }
    }

    pub(super) async fn show(&self, customer: Option<&str>) -> Response<Body> {
        let Some(user) = customer.and_then(|customer| self.user(customer)) else {
            return web::redirect(StatusCode::SEE_OTHER, "/login");
        };
        let factors = match self.ledger.read(move |tx| tx.factors(APP, &user)).await {
            Ok(factors) => factors.unwrap_or_default(),
            Err(error) => {
                let values = json!({"customer": customer, "reason": error.to_string()});
                return web::page(StatusCode::SERVICE_UNAVAILABLE, "problem.html", &values);
            }
        };
        let values = json!({
            "customer": customer,
            "has_authenticator": factors.totp.is_some(),
            "code": factors.totp.as_ref().and_then(unused_code),
            "email": factors.email,
            "mail": factors.email.as_deref().map(|address| self.inbox.mail_for(address)).unwrap_or_default(),
        });
        web::page(StatusCode::OK, "phone.html", &values)
    }

    fn user(&self, customer: &str) -> Option<String> {
        self.policy
            .load()
            .apps
            .iter()
            .find(|app| app.name == APP)?
            .identity
            .canonical(customer)
    }
}

/// A code is good once. The next is accepted early, which spares the person a wait.
fn unused_code(totp: &Totp) -> Option<String> {
    let now = Time::now();
    let codes = [now, now + Duration::from_secs(30)].map(|time| totp.code(time));
    codes
        .into_iter()
        .find(|code| totp.clone().spend(code, now).is_ok())
}
