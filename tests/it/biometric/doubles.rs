//! The vendors' doubles. Each refuses what its vendor's documents would.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::{Message, Reply};

pub(crate) const KEY: &str = "sk_test_key";
pub(crate) const HOOK_SECRET: &str = "hook-secret";

#[derive(Default)]
pub(crate) struct Sessions {
    pub(crate) asked: BTreeMap<String, Value>,
    /// By session. A vendor that answers at once gives the one under `next`.
    pub(crate) results: BTreeMap<String, Value>,
}

impl Sessions {
    fn add(&mut self, asked: Value) -> (String, String) {
        let id = format!("s{}", self.asked.len() + 1);
        self.asked.insert(id.clone(), asked);
        (format!("https://capture.test/{id}"), id)
    }

    /// `base` with the members of the session's result laid over it.
    fn result(&self, id: &str, mut base: Value) -> Value {
        base.as_object_mut().unwrap().extend(
            self.results
                .get(id)
                .and_then(Value::as_object)
                .cloned()
                .unwrap_or_default(),
        );
        base
    }
}

/// Its error says which rule the request broke.
pub(crate) type Double = fn(&Message, &mut Sessions) -> Result<Reply, String>;

pub(crate) fn serve(
    double: Double,
    sessions: &Arc<Mutex<Sessions>>,
) -> impl Fn(&Message) -> Reply + use<> {
    let sessions = Arc::clone(sessions);
    move |request| {
        double(request, &mut sessions.lock()).unwrap_or_else(|rule| {
            eprintln!(
                "the double refuses {} {}: {rule}",
                request.method, request.target
            );
            Reply::json(400, &json!({"error": rule}))
        })
    }
}

fn need(holds: bool, rule: &str) -> Result<(), String> {
    holds.then_some(()).ok_or_else(|| rule.to_owned())
}

fn need_bearer(request: &Message) -> Result<(), String> {
    need(
        request.header("authorization") == Some(&format!("Bearer {KEY}")),
        "the key",
    )
}

fn keys(object: &Value) -> BTreeSet<&str> {
    object
        .as_object()
        .into_iter()
        .flat_map(|members| members.keys())
        .map(String::as_str)
        .collect()
}

/// Both lists are separated by spaces.
fn need_keys(object: &Value, required: &str, optional: &str) -> Result<(), String> {
    let is_known = |key: &&str| {
        required
            .split(' ')
            .chain(optional.split(' '))
            .any(|known| known == *key)
    };
    let holds =
        required.split(' ').all(|key| !object[key].is_null()) && keys(object).iter().all(is_known);
    need(
        holds,
        &format!("{object} needs {required}, and may have {optional}"),
    )
}

fn body(request: &Message) -> Result<Value, String> {
    need(
        request.header("content-type") == Some("application/json"),
        "a JSON body",
    )
    .map(|()| request.json())
}

pub(super) fn facesign(request: &Message, sessions: &mut Sessions) -> Result<Reply, String> {
    need_bearer(request)?;
    if let ("GET", Some(id)) = (
        request.method.as_str(),
        request.target.strip_prefix("/sessions/"),
    ) {
        let session = sessions.result(
            id,
            json!({"id": id, "status": "created", "settings": sessions.asked[id]}),
        );
        return Ok(Reply::json(
            200,
            &json!({"session": session, "clientSecret": {"secret": "cs-hidden"}}),
        ));
    }
    need(
        request.method == "POST" && request.target == "/sessions",
        "a known route",
    )?;
    let asked = body(request)?;
    need_keys(
        &asked,
        "flow metadata clientReferenceId",
        "providedData videoAIAnalysisEnabled zone langs defaultLang",
    )?;
    need(
        keys(&asked["providedData"])
            .iter()
            .all(|key| asked["providedData"][key].is_string()),
        "flat data",
    )?;
    let flow = asked["flow"].as_array().ok_or("a list of nodes")?;
    let count = |kind: &str| flow.iter().filter(|node| node["type"] == kind).count();
    need(
        count("start") == 1 && count("end") >= 1,
        "one start and an end",
    )?;
    for node in flow {
        for target in targets(node, &asked)? {
            need(
                flow.iter().filter(|node| node["id"] == *target).count() == 1,
                &format!("one node named {target}"),
            )?;
        }
    }
    let (url, id) = sessions.add(asked);
    Ok(Reply::json(
        201,
        &json!({"session": {"id": id, "status": "created"}, "clientSecret": {"url": url}}),
    ))
}

/// Checks a node against its type in the SDK, and gives the nodes that it leads to.
fn targets<'a>(node: &'a Value, asked: &Value) -> Result<Vec<&'a Value>, String> {
    let (required, optional, outcomes) = match node["type"].as_str().unwrap_or_default() {
        "start" => return need_keys(node, "id type outcome", "").map(|()| vec![&node["outcome"]]),
        "end" => return need_keys(node, "id type", "").map(|()| Vec::new()),
        "conversation" => {
            need_keys(node, "id type prompt outcomes", "doesNotRequireReply")?;
            let edges = node["outcomes"]
                .as_array()
                .filter(|edges| !edges.is_empty())
                .ok_or("a list of outcomes")?;
            let target = |edge: &'a Value| {
                need_keys(edge, "id targetNodeId condition", "").map(|()| &edge["targetNodeId"])
            };
            return edges.iter().map(target).collect();
        }
        "liveness_detection" => (
            "",
            "",
            "livenessDetected deepfakeDetected noFace inconclusive",
        ),
        "two_factor_email" => (
            "",
            "otpLength maxAttempts",
            "verified delivery_failed failed_unverified cancelled error",
        ),
        "face_compare" => {
            need(
                asked["providedData"][node["sourceB"]["providedDataKey"].as_str().unwrap()]
                    .is_string(),
                "an image",
            )?;
            (
                " sourceA sourceB",
                "similarityThreshold",
                "match noMatch imageUnavailable",
            )
        }
        other => return Err(format!("a known type, not {other}")),
    };
    need_keys(node, &format!("id type outcomes{required}"), optional)?;
    need_keys(&node["outcomes"], outcomes, "")
        .map(|()| node["outcomes"].as_object().unwrap().values().collect())
}

pub(crate) fn privateid(request: &Message, sessions: &mut Sessions) -> Result<Reply, String> {
    need(request.header("x_api_key") == Some(KEY), "the key")?;
    let rest = request
        .target
        .strip_prefix("/v2/verification-session")
        .ok_or("a known route")?;
    if let Some(id) = rest
        .strip_suffix("/webhook")
        .map(|id| id.trim_start_matches('/'))
    {
        return Ok(sessions
            .results
            .get(id)
            .map_or_else(|| Reply::new(404), |result| Reply::json(200, result)));
    }
    let asked = body(request)?;
    need_keys(
        &asked,
        "type redirectURL callback",
        "customerId requirements enableDesktop sendImages sendEventWebhooks",
    )?;
    need_keys(&asked["callback"], "url", "headers")?;
    need(
        ["ENROLL", "SIGN-IN", "VERIFY", "VERIFY_ULTRA"]
            .iter()
            .any(|kind| asked["type"] == *kind),
        "a known type",
    )?;
    let (url, id) = sessions.add(asked);
    Ok(Reply::json(
        200,
        &json!({"sessionId": id, "launchUrl": url}),
    ))
}

pub(crate) fn generic(request: &Message, sessions: &mut Sessions) -> Result<Reply, String> {
    need_bearer(request)?;
    if let Some(id) = request.target.strip_prefix("/checks/") {
        let base =
            json!({"id": id, "status": "pending", "reference": sessions.asked[id]["reference"]});
        return Ok(Reply::json(200, &sessions.result(id, base)));
    }
    let asked = body(request)?;
    need_keys(
        &asked,
        "reference purpose user action level method return_url webhook_url",
        "subject",
    )?;
    let (url, id) = sessions.add(asked);
    Ok(Reply::json(201, &json!({"id": id, "url": url})))
}

pub(crate) fn quantum(request: &Message, sessions: &mut Sessions) -> Result<Reply, String> {
    need_bearer(request)?;
    let asked = body(request)?;
    if request.target == "/api/identity/face/flash-challenge" {
        return Ok(Reply::json(
            200,
            &json!({"data": {"nonce": "n1", "colours": ["red", "blue"]}}),
        ));
    }
    need(
        request.target == "/api/identity/auth/step-up",
        "a known route",
    )?;
    need_keys(
        &asked,
        "customerId bundle",
        "riskLevel actionLabel trigger hmacKey",
    )?;
    need(
        ["low", "medium", "high"]
            .iter()
            .any(|level| asked["riskLevel"] == *level),
        "a known level",
    )?;
    need(
        asked["trigger"]
            .as_str()
            .unwrap()
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)),
        "a plain trigger",
    )?;
    Ok(Reply::json(200, &sessions.results["next"]))
}

pub(crate) fn biometry(request: &Message, sessions: &mut Sessions) -> Result<Reply, String> {
    need_bearer(request)?;
    need(
        request.target == "/api-gateway/process-video"
            && request.header("x-user-fullname").is_some(),
        "a user",
    )?;
    let media = request.header("content-type").unwrap_or_default();
    let boundary = media
        .strip_prefix("multipart/form-data; boundary=")
        .ok_or("a multipart body")?;
    let (text, result) = (request.text(), &sessions.results["next"]);
    let parts = text
        .strip_suffix(&format!("\r\n--{boundary}--\r\n"))
        .ok_or("a closing boundary")?;
    let has = |field| {
        parts.contains(&format!(
            "--{boundary}\r\nContent-Disposition: form-data; name={field}"
        ))
    };
    need(
        has("\"phrase\"") && has("\"video\"; filename="),
        "a phrase and a video",
    )?;
    let reply = Reply::json(
        200,
        &json!({"data": {}, "scoring_result": result["result"], "message": "done"}),
    );
    Ok(result["header"]
        .as_str()
        .into_iter()
        .fold(reply, |reply, name| reply.header(name, "true")))
}
