//! Stand-ins for the engines, written from their documents. Each refuses what those rule out, and
//! gives the answer that the user is named after.

use std::net::IpAddr;
use std::time::UNIX_EPOCH;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use crate::support::{Message, Reply};

/// The status of a refusal.
type Served = Result<Reply, u16>;

fn serve(double: impl FnOnce() -> Served) -> Reply {
    double()
        .unwrap_or_else(|status| Reply::json(status, &json!({"error": "refused by the double"})))
}

fn ok(body: Value) -> Served {
    Ok(Reply::json(200, &body))
}

fn valid(holds: bool) -> Result<(), u16> {
    holds.then_some(()).ok_or(400)
}

fn text(value: &Value) -> Result<&str, u16> {
    value.as_str().filter(|text| !text.is_empty()).ok_or(400)
}

/// `Manual Review` for `manual_review`. The gateway puts users' names in lower case.
fn title(name: &str) -> String {
    name.split('_')
        .map(|word| word[..1].to_uppercase() + &word[1..])
        .collect::<Vec<_>>()
        .join(" ")
}

fn among(value: &Value, words: &str) -> Result<(), u16> {
    valid(words.split(' ').any(|word| value == word))
}

fn body(request: &Message) -> Result<Value, u16> {
    (request.header("content-type") == Some("application/json"))
        .then_some(())
        .ok_or(415_u16)?;
    serde_json::from_slice(&request.body).map_err(|_| 400)
}

fn authorized(request: &Message, expected: &str) -> Result<(), u16> {
    (request.header("authorization") == Some(expected))
        .then_some(())
        .ok_or(401)
}

fn basic(request: &Message, pair: &str) -> Result<(), u16> {
    authorized(request, &format!("Basic {}", STANDARD.encode(pair)))
}

fn signed(secret: &str, message: &str, tag: &[u8]) -> Result<(), u16> {
    hmac::verify(
        &hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        message.as_bytes(),
        tag,
    )
    .map_err(|_| 401)
}

fn is_recent(seconds: Option<u64>) -> bool {
    seconds.is_some_and(|seconds| UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(seconds) < 60)
}

pub(super) fn sardine(request: &Message) -> Reply {
    serve(|| {
        basic(request, "client:hush")?;
        let body = body(request)?;
        let user = text(&body["customer"]["id"])?;
        match (request.method.as_str(), request.path()) {
            ("POST", "/v1/customers") => {
                among(
                    &body["flow"]["type"],
                    "login transaction password_change account_update other",
                )?;
                among(&body["checkpoints"][0], "customer")?;
                let payment = &body["transaction"];
                valid(
                    payment.is_null()
                        || (payment["id"].is_string() && payment["amount"].is_number()),
                )?;
                let (status, level) = user
                    .strip_prefix("status-")
                    .map_or(("Success", user), |status| (status, "low"));
                let customer = json!({"score": 0, "level": "low", "reasonCodes": ["R1"]});
                let key = text(&body["sessionKey"])?;
                ok(
                    json!({"sessionKey": key, "level": level, "status": title(status), "customer": customer}),
                )
            }
            ("POST", "/v1/feedbacks") => {
                let feedback = &body["feedback"];
                among(&feedback["type"], "authorization settlement")?;
                among(&feedback["scope"], "user transaction")?;
                valid(
                    body["kind"] == "issuing"
                        && feedback["id"].is_string()
                        && feedback["timeMillis"].is_u64(),
                )?;
                ok(json!({"status": "Success"}))
            }
            _ => Err(404),
        }
    })
}

pub(super) fn alloy(request: &Message) -> Reply {
    serve(|| {
        basic(request, "workflow:hush")?;
        let body = body(request)?;
        match (request.method.as_str(), request.path()) {
            ("POST", "/v1/journeys/J-1/applications") => {
                let entity = &body["entities"][0];
                valid(entity["entity_type"] == "person" && entity["data"].is_object())?;
                let user = text(&entity["external_entity_id"])?;
                let (status, outcome) = user
                    .strip_prefix("status-")
                    .map_or(("completed", Some(title(user))), |it| (it, None));
                let events = [
                    json!({"type": "visited_node", "node": {"id": 3}}),
                    json!({"type": status, "node": {"id": 7}}),
                ];
                ok(json!({
                    "journey_application_token": "JA-9", "status": status, "complete_outcome": outcome,
                    "_embedded": {"events": events},
                }))
            }
            ("PUT", "/v1/journeys/J-1/applications/JA-9/nodes/7") => {
                among(&body["outcome"], "Approved Denied")?;
                ok(json!({"status": "completed"}))
            }
            ("POST", "/v1/evaluations") => match text(&body["name_first"])? {
                "broken" => ok(json!({"summary": {"result": "error", "outcome": "Approved"}})),
                user => ok(json!({"summary": {"result": "success", "outcome": title(user)}})),
            },
            _ => Err(404),
        }
    })
}

fn silverfort_token(request: &Message) -> Result<(), u16> {
    let token = request
        .header("authorization")
        .and_then(|value| value.strip_prefix("Bearer "))
        .ok_or(401_u16)?;
    let parts: Vec<_> = token
        .split('.')
        .map(|part| URL_SAFE_NO_PAD.decode(part).unwrap())
        .collect();
    signed("hush", token.rsplit_once('.').unwrap().0, &parts[2])?;
    let claims: Value = serde_json::from_slice(&parts[1]).unwrap();
    let issued = claims["iat"].as_u64();
    let is_good = claims["iss"] == "gateway"
        && is_recent(issued)
        && claims["exp"].as_u64() == issued.map(|at| at + 60);
    (is_good && request.header("x-console-api-key") == Some("outside"))
        .then_some(())
        .ok_or(401)
}

pub(super) fn silverfort(request: &Message) -> Reply {
    serve(|| {
        silverfort_token(request)?;
        match (request.method.as_str(), request.path()) {
            ("GET", "/v1/public/getEntityRisk") => {
                let name = request
                    .target
                    .split_once("?user_principal_name=")
                    .ok_or(400_u16)?
                    .1;
                ok(
                    json!({"risk": title(name.strip_suffix("%40corp.test").ok_or(404_u16)?), "reasons": ["Stale user"]}),
                )
            }
            ("POST", "/v1/public/updateEntityRisk") => {
                let body = body(request)?;
                valid(text(&body["user_principal_name"])?.ends_with("@corp.test"))?;
                for risk in body["risks"].as_object().ok_or(400_u16)?.values() {
                    among(&risk["severity"], "low medium high critical")?;
                    valid(
                        risk["valid_for"].as_u64() >= Some(1) && risk["description"].is_string(),
                    )?;
                }
                ok(json!({"result": "updated successfully!"}))
            }
            _ => Err(404),
        }
    })
}

pub(super) fn quantum_elixir(request: &Message) -> Reply {
    serve(|| {
        authorized(request, "Bearer qe_sk_sandbox_hush")?;
        (request.method == "POST" && request.target == "/api/evaluate")
            .then_some(())
            .ok_or(404_u16)?;
        let body = body(request)?;
        among(&body["lane"], "transaction onboarding")?;
        valid(body["amount"].is_null() || body["amount"].is_u64())?;
        let user = text(&body["customerId"])?;
        let decision = if user == "not-ok" { "allow" } else { user };
        let data = json!({"decision": decision, "fraudScore": 99, "sessionId": "alt_1", "appliedRules": [{"code": "V1"}]});
        ok(json!({"ok": user != "not-ok", "data": data}))
    })
}

const MINFRAUD_ID: &str = "5bc5d6c2-b2c8-40af-87f4-6d61af86b6ae";

/// A user is named after a score, and may add `_` and a disposition or a warning.
pub(super) fn minfraud(request: &Message) -> Reply {
    serve(|| {
        basic(request, "42:hush")?;
        let body = body(request)?;
        match (request.method.as_str(), request.path()) {
            ("POST", "/minfraud/v2.0/score") => {
                text(&body["device"]["ip_address"])?
                    .parse::<IpAddr>()
                    .map_err(|_| 400_u16)?;
                text(&body["event"]["time"])?
                    .parse::<jiff::Timestamp>()
                    .map_err(|_| 400_u16)?;
                among(
                    &body["event"]["type"],
                    "account_login fund_transfer purchase",
                )?;
                let amount = &body["order"]["amount"];
                valid(amount.is_null() || amount.as_f64() > Some(0.0))?;
                let user = text(&body["account"]["user_id"])?;
                let (score, extra) = user.split_once('_').unwrap_or((user, ""));
                let mut answer =
                    json!({"id": MINFRAUD_ID, "risk_score": score.parse::<f64>().ok()});
                match extra {
                    "" => {}
                    "warned" => {
                        answer["warnings"] =
                            json!([{"code": "INPUT_INVALID", "input_pointer": "/order/amount"}])
                    }
                    action => answer["disposition"] = json!({"action": action}),
                }
                ok(answer)
            }
            ("POST", "/minfraud/v2.0/transactions/report") => {
                among(
                    &body["tag"],
                    "not_fraud suspected_fraud spam_or_abuse chargeback clear",
                )?;
                valid(body["minfraud_id"] == MINFRAUD_ID).map(|()| Reply::new(204))
            }
            _ => Err(404),
        }
    })
}

/// Checks the contract as `docs/guides/engines.md` tells a team to.
pub(super) fn own(answer: Value) -> impl Fn(&Message) -> Reply {
    move |request| {
        serve(|| {
            let signature = request
                .header("stepgate-signature")
                .and_then(|value| value.strip_prefix("t="));
            let (time, tag) = signature
                .and_then(|value| value.split_once(",v1="))
                .ok_or(401_u16)?;
            let message = format!("{time}.{}", request.text());
            signed(
                "0123456789abcdef0123456789abcdef",
                &message,
                &hex::decode(tag).unwrap(),
            )?;
            let body = body(request)?;
            valid(is_recent(time.parse().ok()) && body["version"] == 1 && body["id"].is_string())?;
            match (request.path(), text(&body["type"])?) {
                ("/assess", "assess") => ok(answer.clone()),
                ("/feedback", "feedback") => Ok(Reply::new(204)),
                _ => Err(404),
            }
        })
    }
}
