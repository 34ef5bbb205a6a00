//! All that can be seen of one user from outside, without the ids and times that differ between users.

use serde_json::{Value, json};

use super::Trial;
use super::site::{SENDER, Site};

/// The name of the admin token with which a test acts on a user.
pub(super) fn operator(user: &str) -> String {
    format!("operator-of-{user}")
}

/// Looking changes nothing that is looked at.
pub(super) fn of(site: &Site, user: &str, trial: &Trial) -> Value {
    let stored = site
        .gateway
        .admin_get(&format!("/v1/apps/bank/users/{user}/export"));
    let (factors, fraud) = (&stored["user"], &stored["fraud"]);
    let audit = select(&fraud["audit"], |record| record["kind"] != "admin");
    let audit = summary(
        &audit,
        &["/kind", "/detail/change", "/detail/state", "/detail/action"],
    );
    // The record of an enrolment ends with the time of the consent.
    let audit: Vec<_> = audit
        .iter()
        .map(|line| line.split(" consented at ").next())
        .collect();
    let at_app = site
        .app
        .requests()
        .into_iter()
        .filter(|request| request.header(SENDER) == Some(user));
    let decisions = site
        .gateway
        .decisions(0)
        .into_iter()
        .filter(|decision| decision["user"] == user)
        .collect();
    let mut state = json!({
        "factors": [factors["totp"], factors["passkeys"], factors["recovery_codes"], factors["providers"], factors["email"].is_string()],
        "is_invited": factors["invited_until"].is_string(),
        "is_locked": factors["locked_until"].is_string(),
        "holds": summary(&stored["holds"], &["/kind", "/state", "/passed", "/status"]),
        "attempts": summary(&fraud["attempts"], &["/method", "/result", "/reason"]),
        "events": summary(&fraud["events"], &["/rule", "/status", "/count"]),
        "verdicts": summary(&fraud["verdicts"], &["/flag"]),
        "audit": audit,
        "decisions": summary(&decisions, &["/action", "/outcome"]),
        "trusted_requests": stored["history"]["trusted"],
        "history": without_numbers(&stored["history"]),
        "at_app": at_app.map(|request| request.target).collect::<Vec<_>>(),
        "mails": site.inbox.mails_to(&format!("{user}@app.test")).len(),
    });
    match trial.client.cookies.get("SID") {
        Some(session) => {
            state["sessions"] =
                json!([site.session(session), site.session(&format!("{user}-new"))]);
            state["pages"] = pages(trial, &stored["holds"]);
        }
        None => state["operator"] = operators_work(site, user),
    }
    state
}

/// What the user's own pages show of steps that have been begun, and of answers that are kept.
fn pages(trial: &Trial, holds: &Value) -> Value {
    let mut client = trial.client.clone();
    let mut shown = Vec::new();
    for hold in holds.as_array().unwrap() {
        let page = client
            .get(&format!(
                "/.stepgate/holds/{}",
                hold["id"].as_str().unwrap()
            ))
            .json();
        shown.push(json!([page["check"]["status"], page["has_answer"]]));
        // Without an open hold of its own, the account page would make one.
        if hold["kind"] == "account" && hold["state"] == "verified" {
            shown.push(
                client
                    .get("/.stepgate/account")
                    .text()
                    .contains("totp-secret")
                    .into(),
            );
        }
    }
    json!(shown)
}

fn operators_work(site: &Site, user: &str) -> Value {
    let records = site.gateway.admin_get("/v1/audit?kind=admin&page_size=500");
    let records = select(&records["items"], |record| {
        record["actor"] == operator(user)
    });
    let tokens = select(&site.gateway.admin_get("/v1/tokens")["items"], |token| {
        token["name"] == user
    });
    json!({"records": summary(&records, &["/detail/call"]), "tokens": summary(&tokens, &["/active"])})
}

fn select(items: &Value, is_wanted: impl Fn(&Value) -> bool) -> Value {
    items
        .as_array()
        .unwrap()
        .iter()
        .filter(|item| is_wanted(item))
        .cloned()
        .collect()
}

/// A line for each item, with these members, in sorted order.
fn summary(items: &Value, members: &[&str]) -> Vec<String> {
    let line = |item: &Value| {
        let values = members.iter().filter_map(|member| item.pointer(member));
        values
            .map(|value| value.to_string().replace('"', ""))
            .collect::<Vec<_>>()
            .join(" ")
    };
    let mut lines: Vec<_> = items.as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}

/// A profile's numbers are ids and times. Its amounts are texts, and its lists keep their lengths.
fn without_numbers(value: &Value) -> Value {
    match value {
        Value::Number(_) => json!(0),
        Value::Array(items) => items.iter().map(without_numbers).collect(),
        Value::Object(members) => members
            .iter()
            .map(|(name, value)| (name.clone(), without_numbers(value)))
            .collect(),
        _ => value.clone(),
    }
}
