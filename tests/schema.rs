//! Keeps the policy's JSON Schema in step with the reader.
//!
//! The reader answers a wrong key, choice or number by saying what it would take. So a wrong one is
//! put in each place that the schema describes, and the two have to agree.

#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

/// Too far from every real word for the reader to suggest just one.
const WRONG: &str = "qqqqqqqq";

/// One level of a policy: a key and the `type` beside it, if any, or else a list.
type Step = Option<(String, Option<Value>)>;

struct Place {
    path: Vec<Step>,
    schema: Value,
    /// The schema offers other shapes here too.
    is_alternative: bool,
}

fn stepgate(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_stepgate"))
        .args(arguments)
        .output()
        .unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn places() -> Vec<Place> {
    let root: Value = serde_json::from_str(&stepgate(&["schema"])).unwrap();
    let mut found = Vec::new();
    walk(
        &root,
        Place {
            path: Vec::new(),
            schema: root.clone(),
            is_alternative: false,
        },
        &mut found,
    );
    found
}

fn walk(root: &Value, place: Place, found: &mut Vec<Place>) {
    let schema = &place.schema;
    let mut visit = |step: Option<Step>, inner: &Value, is_alternative| {
        let path = place.path.iter().cloned().chain(step).collect();
        walk(
            root,
            Place {
                path,
                schema: inner.clone(),
                is_alternative,
            },
            found,
        );
    };
    if let Some(target) = schema["$ref"].as_str() {
        visit(
            None,
            root.pointer(target.trim_start_matches('#')).unwrap(),
            place.is_alternative,
        );
    }
    for shape in ["anyOf", "oneOf"]
        .iter()
        .filter_map(|key| schema[key].as_array())
        .flatten()
    {
        visit(None, shape, true);
    }
    for (key, inner) in schema["properties"].as_object().into_iter().flatten() {
        visit(Some(Some((key.clone(), kind(schema)))), inner, false);
    }
    if schema["additionalProperties"].is_object() {
        visit(
            Some(Some(("sample".to_owned(), None))),
            &schema["additionalProperties"],
            false,
        );
    }
    if schema["items"].is_object() {
        visit(Some(None), &schema["items"], place.is_alternative);
    }
    found.push(place);
}

fn kind(schema: &Value) -> Option<Value> {
    schema.pointer("/properties/type/const").cloned()
}

fn entry(key: &str, value: Value, kind: Option<Value>) -> Value {
    let mut map = kind.map_or(json!({}), |kind| json!({"type": kind}));
    map[key] = value;
    map
}

/// What `check` says from where it first quotes the wrong word, of a policy with only this value.
fn complaint(place: &Place, value: Value) -> String {
    let policy = place.path.iter().rfold(value, |inner, step| match step {
        Some((key, kind)) => entry(key, inner, kind.clone()),
        None => json!([inner]),
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), serde_json::to_string_pretty(&policy).unwrap()).unwrap();
    let said = stepgate(&["check", file.path().to_str().unwrap()]);
    let (_, rest) = said.split_once(&format!("`{WRONG}`")).unwrap_or_default();
    assert!(!rest.is_empty(), "the reader accepts {policy}:\n{said}");
    rest.to_owned()
}

fn expected(complaint: &str) -> BTreeSet<&str> {
    let (_, list) = complaint.split_once("expected one of").unwrap_or_default();
    list.lines()
        .next()
        .unwrap_or_default()
        .split('`')
        .skip(1)
        .step_by(2)
        .collect()
}

#[test]
fn each_section_has_the_keys_that_the_reader_knows_and_describes_them() {
    let sections: Vec<_> = places()
        .into_iter()
        .filter(|place| place.schema["properties"].is_object())
        .collect();
    assert!(sections.len() > 40);
    for place in sections {
        let keys = place.schema["properties"].as_object().unwrap();
        let said = complaint(&place, entry(WRONG, json!(1), kind(&place.schema)));
        assert_eq!(
            expected(&said),
            keys.keys().map(String::as_str).collect(),
            "{:?}",
            place.path
        );
        assert_eq!(
            place.schema["additionalProperties"], false,
            "{:?}",
            place.path
        );
        assert!(
            keys.values().all(|key| key["description"].is_string()),
            "{:?}",
            place.path
        );
    }
}

#[test]
fn each_choice_and_range_is_the_readers() {
    let mut checked = 0;
    for place in places().into_iter().filter(|place| !place.is_alternative) {
        let Place { schema, path, .. } = &place;
        if let Some(choices) = schema["enum"].as_array() {
            let choices: Vec<_> = choices
                .iter()
                .map(|it| it.as_str().map_or(it.to_string(), str::to_owned))
                .collect();
            let said = complaint(&place, json!(WRONG));
            assert_eq!(
                expected(&said),
                choices.iter().map(String::as_str).collect(),
                "{path:?}"
            );
            checked += 1;
        } else if schema["minimum"].is_number() {
            let (said, range) = (
                complaint(&place, json!(WRONG)),
                format!("from {} to {}", schema["minimum"], schema["maximum"]),
            );
            assert!(
                said.lines().any(|line| line.ends_with(&range)),
                "{path:?} is not {range}: {said}"
            );
            checked += 1;
        }
    }
    assert!(checked > 50);
}

#[test]
fn each_type_of_engine_and_provider_is_described() {
    let all = places();
    let typed: Vec<_> = all
        .iter()
        .filter(|place| kind(&place.schema["oneOf"][0]).is_some())
        .collect();
    assert_eq!(typed.len(), 2);
    for place in typed {
        let kinds: Vec<_> = place.schema["oneOf"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(kind)
            .collect();
        let said = complaint(place, json!({"type": WRONG}));
        // The reader sets `oidc` aside before it looks at the type of a provider.
        let [read, described] = [
            expected(&said),
            kinds.iter().filter_map(Value::as_str).collect(),
        ];
        assert_eq!(
            &read - &BTreeSet::from(["oidc"]),
            &described - &BTreeSet::from(["oidc"])
        );
    }
}

#[test]
fn the_reference_names_every_key_outside_the_sections_that_have_pages_of_their_own() {
    let pages = [
        include_str!("../docs/reference/policy.md"),
        include_str!("../docs/reference/identity.md"),
        include_str!("../docs/reference/risk.md"),
    ]
    .concat();
    let elsewhere = ["engines", "providers", "alerts", "biometric"];
    for place in places() {
        let keys: Vec<_> = place
            .path
            .iter()
            .flatten()
            .map(|(key, _)| key.as_str())
            .filter(|key| *key != "sample")
            .collect();
        if let Some((key, above)) = keys
            .split_last()
            .filter(|(_, above)| !above.iter().any(|it| elsewhere.contains(it)))
        {
            assert!(
                ["`", "."]
                    .iter()
                    .any(|end| pages.contains(&format!("`{key}{end}"))
                        || pages.contains(&format!(".{key}{end}"))),
                "`{key}` under {above:?}"
            );
        }
    }
}
