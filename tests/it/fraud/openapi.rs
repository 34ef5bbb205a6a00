//! Walks every operation of the OpenAPI document.

use serde_json::{Value, json};

use super::{holder, only_event, pay_mule, rig, text};
use crate::support::{Client, Request, Rig, transfer};

const ROLES: [&str; 3] = ["fraud_analyst", "admin", "owner"];

fn document() -> Value {
    serde_json::from_str(include_str!("../../../docs/openapi.json")).unwrap()
}

/// A well-formed request for each operation, all about real records of the app `bank`.
fn requests(rig: &mut Rig) -> Vec<(String, Request, Value)> {
    let (decision, event) = (pay_mule(rig, "ann"), only_event(rig, ""));
    rig.releases(transfer("amount=2000"));
    let verification = rig.gateway.admin_get("/v1/holds")["items"][0]["verification"].clone();
    let [reviewed, cancelled] =
        ["amount=60000", "amount=70000"].map(|form| rig.stops(transfer(form), 401).hold());
    holder(rig, json!({"name": "spare", "role": "admin"}));
    let mut requests = Vec::new();
    for (path, operations) in document()["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let (id, body) = match path.split('/').skip(2).collect::<Vec<_>>().as_slice() {
                ["holds", _, "cancel"] => (cancelled.as_str(), json!({})),
                ["holds", ..] => (reviewed.as_str(), json!({"action": "approve"})),
                ["verifications", _] => (text(&verification), json!({})),
                ["decisions", ..] => (decision.as_str(), json!({"flag": "ok"})),
                ["fraud", "reviews"] => ("", json!({"ids": [event["id"]], "action": "dismiss"})),
                ["fraud", ..] => (text(&event["id"]), json!({"action": "dismiss"})),
                ["tokens", ..] => ("spare", json!({"name": "new", "role": "admin"})),
                [.., "import"] => ("", json!({"users": [{"user": "cy"}]})),
                _ => ("", json!({})),
            };
            let user = if method == "delete" || path.ends_with("reset") {
                "bo"
            } else {
                "ann"
            };
            let target = path
                .replace("{id}", id)
                .replace("{app}", "bank")
                .replace("{user}", user);
            requests.push((
                format!("{method} {path}"),
                Request::new(&method.to_uppercase(), &target).json(&body),
                operation.clone(),
            ));
        }
    }
    requests
}

#[test]
fn every_route_takes_its_role_and_answers_as_described() {
    for (rank, role) in ROLES.into_iter().enumerate() {
        let mut rig = rig();
        let mut caller = holder(&rig, json!({"name": "caller", "role": role}));
        for (name, request, operation) in requests(&mut rig) {
            rig.gateway.enrol("bo");
            let is_allowed = ROLES[..=rank].contains(&text(&operation["x-role"]));
            let answer = caller.send(request);
            assert_eq!(
                answer.status,
                if is_allowed { 200 } else { 403 },
                "{role} {name}: {answer:?}"
            );
            if let Some(content) = operation["responses"]["200"]["content"]
                .get("application/json")
                .filter(|_| is_allowed)
            {
                conforms(&answer.json(), &content["schema"], &document(), &name);
            }
        }
    }
}

#[test]
fn no_route_serves_a_stranger_another_app_or_the_public_listener() {
    let mut rig = rig();
    let mut shop = holder(
        &rig,
        json!({"name": "shop", "role": "owner", "apps": ["shop"]}),
    );
    let made = rig
        .gateway
        .admin(
            "POST",
            "/v1/tokens",
            &json!({"name": "all", "role": "owner"}),
        )
        .json();
    let mut public = rig
        .gateway
        .client()
        .with("Authorization", &format!("Bearer {}", text(&made["token"])));
    for (name, request, operation) in requests(&mut rig) {
        assert_eq!(
            Client::new(rig.gateway.admin).send(request.clone()).status,
            401,
            "{name}"
        );
        let before = rig.app.count("/v1/");
        public.send(request.clone());
        assert_eq!(rig.app.count("/v1/"), before + 1, "{name}");
        let expected = match name.as_str() {
            _ if name.contains("{app}") || operation["x-every-app"] == true => 403,
            "post /v1/tokens" => 403,
            _ if name.contains("{id}") || name.ends_with("reviews") => 404,
            _ => 200,
        };
        let answer = shop.send(request);
        assert!(
            answer.status == expected && !answer.text().contains("\"ann\""),
            "{name}: {answer:?}"
        );
    }
    public.get("/console/");
    assert_eq!(rig.app.count("/console/"), 1);
}

#[test]
fn every_described_query_parameter_is_taken() {
    let (rig, document) = (rig(), document());
    for (path, operations) in document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, _)| !path.contains('{'))
    {
        for parameter in operations["get"]["parameters"]
            .as_array()
            .into_iter()
            .flatten()
        {
            let parameter = resolve(parameter, &document);
            let sample = match text(&parameter["name"]) {
                "from" | "to" => json!(["2026-03-01"]),
                "checkpoint" => json!([format!("1:{}", "0".repeat(64))]),
                _ => json!(["1"]),
            };
            for value in parameter["schema"]
                .get("enum")
                .unwrap_or(&sample)
                .as_array()
                .unwrap()
            {
                rig.gateway
                    .owner()
                    .get(&format!(
                        "{path}?{}={}",
                        text(&parameter["name"]),
                        text(value)
                    ))
                    .expect(200);
            }
        }
    }
}

fn resolve<'a>(part: &'a Value, document: &'a Value) -> &'a Value {
    part["$ref"].as_str().map_or(part, |to| {
        document.pointer(to.trim_start_matches('#')).unwrap()
    })
}

/// Stricter than JSON Schema in one way: an object with `properties` may have no others.
fn conforms(value: &Value, schema: &Value, document: &Value, at: &str) {
    let schema = resolve(schema, document);
    if let Some(choices) = schema.get("anyOf") {
        return conforms(value, &choices[usize::from(value.is_null())], document, at);
    }
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() || schema["type"] == "number" => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    assert!(
        schema["type"].to_string().contains(kind),
        "{at}: {value} is no {}",
        schema["type"]
    );
    assert!(
        schema["enum"]
            .as_array()
            .is_none_or(|all| all.contains(value)),
        "{at}: {value}"
    );
    assert!(
        schema["required"]
            .as_array()
            .into_iter()
            .flatten()
            .all(|name| value.get(text(name)).is_some()),
        "{at}"
    );
    value
        .as_array()
        .into_iter()
        .flatten()
        .for_each(|item| conforms(item, &schema["items"], document, at));
    for (name, member) in value.as_object().into_iter().flatten() {
        if let Some(own) = schema
            .get("properties")
            .map(|all| &all[name])
            .or(schema.get("additionalProperties"))
        {
            conforms(member, own, document, &format!("{at}.{name}"));
        }
    }
}
