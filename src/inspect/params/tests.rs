use std::io::Write;

use proptest::prelude::*;

use super::*;
use crate::inspect::field::{Field, Kind, Reading};

const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";
const PARTS: &str = "multipart/form-data; boundary=b";
const BOUNDS: Bounds = Bounds {
    bytes: 4096,
    fields: 50,
    depth: 8,
};

fn amounts(lines: &[(&'static str, &str)], query: &str, body: &[u8]) -> Result<String, Unreadable> {
    let mut headers = HeaderMap::new();
    for (name, value) in lines {
        headers.append(*name, value.parse().unwrap());
    }
    let mut params = Params::from_query(Some(query), BOUNDS)?;
    params.read_body(&headers, body, None)?;
    params.require_whole()?;
    let from = FieldName::new("amount").unwrap();
    let field = Field {
        name: "amount".into(),
        from,
        kind: Kind::Amount,
        format: None,
        default: None,
    };
    let readings = field.read(&params, [].iter())?.readings;
    let shown = readings.iter().map(|reading| match reading {
        Reading::Number(number) => number.to_string(),
        _ => "?".to_owned(),
    });
    Ok(shown.collect::<Vec<_>>().join(" "))
}

fn read(media: &str, body: &str) -> Result<String, Unreadable> {
    amounts(&[("content-type", media)], "", body.as_bytes())
}

fn part(disposition: &str, value: &str) -> String {
    format!("--b\r\nContent-Disposition: form-data; {disposition}\r\n\r\n{value}\r\n")
}

#[test]
fn different_values_for_one_field_conflict_wherever_they_stand() {
    let conflict = Err(Unreadable::Conflict("amount".into()));
    assert_eq!(read(JSON, r#"{"amount":1,"\u0041mount":5000}"#), conflict);
    assert_eq!(read(JSON, r#"{"amount":1,"amount":null}"#), conflict);
    assert_eq!(read(FORM, "amount=1&x=2;amount=5000"), conflict);
    assert_eq!(
        amounts(&[("content-type", FORM)], "amount=5000", b"amount=1"),
        conflict
    );
    assert_eq!(read(FORM, "tag=a&tag=b&amount=7").unwrap(), "7");
}

#[test]
fn json_numbers_keep_their_digits_and_have_one_reading() {
    let body = r#"{"a\"1":[2,"3"],"amount":999.99999999999999999999}"#;
    assert_eq!(read(JSON, body).unwrap(), "999.99999999999999999999");
    assert_eq!(
        read("application/vnd.api+json", r#"{"amount":5.000}"#).unwrap(),
        "5.000"
    );
}

#[test]
fn a_body_that_is_two_things_at_once_is_read_as_both() {
    let both = r#"{"amount":1,"x":"&amount=5000&"}"#;
    assert_eq!(read(JSON, both).unwrap(), "1 5000");
    assert_eq!(read(FORM, both).unwrap(), "1 5000");
    assert!(matches!(
        read(FORM, r#"{"amount":5000}&amount=1"#),
        Err(Unreadable::Json(_))
    ));
}

#[test]
fn an_escape_that_only_some_servers_know_is_read_both_ways() {
    assert_eq!(read(FORM, "amount=5000%u0065-3").unwrap(), "? 5000 5.000");
    assert_eq!(read(FORM, "%u0061mount=5000").unwrap(), "5000 ?");
}

#[test]
fn a_text_with_a_negative_exponent_is_also_read_without_it() {
    assert_eq!(read(FORM, "amount=5000e-3").unwrap(), "5000 5.000");
    assert_eq!(read(JSON, r#"{"amount":5000e-3}"#).unwrap(), "5.000");
}

#[test]
fn a_name_may_go_on_past_the_first_equals_sign() {
    assert_eq!(read(FORM, "[amount]x=1]=5000").unwrap(), "? 5000");
    assert_eq!(
        read(FORM, "amount=5&next=/list?page[size]=9000").unwrap(),
        "5"
    );
}

#[test]
fn repeats_that_an_app_may_join_are_read_joined() {
    assert!(
        read(FORM, "amount=999&amount=999")
            .unwrap()
            .contains("999999")
    );
}

#[test]
fn other_shapes_types_and_charsets_are_unreadable() {
    for body in [
        r#"{"amount":[1]}"#,
        r#"{"amount":{}}"#,
        r#"{"amount":{"$gt":0}}"#,
    ] {
        assert_eq!(read(JSON, body), Err(Unreadable::Shape("amount".into())));
    }
    assert_eq!(read("text/plain", "amount=1"), Err(Unreadable::UnknownType));
    assert_eq!(
        read(&format!("{FORM}; charset=ibm037"), "a=1"),
        Err(Unreadable::Charset)
    );
    assert_eq!(
        read(FORM, "_charset_=utf-7&amount=1"),
        Err(Unreadable::Charset)
    );
    let twice = format!("{JSON}; charset=utf-8; charset=utf-7");
    assert_eq!(read(&twice, "{}"), Err(Unreadable::MalformedType));
    assert_eq!(read(JSON, r#"[{"amount":5000}]"#).unwrap(), "?");
}

#[test]
fn reaching_a_bound_is_unreadable() {
    assert_eq!(
        read(FORM, &"a=1&".repeat(51)),
        Err(Unreadable::TooManyFields(50))
    );
    assert_eq!(read(JSON, &"[".repeat(9)), Err(Unreadable::TooDeep(8)));
    let zip = |text: &str| {
        let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        zipped.write_all(text.as_bytes()).unwrap();
        amounts(
            &[("content-type", JSON), ("content-encoding", "gzip")],
            "",
            &zipped.finish().unwrap(),
        )
    };
    assert_eq!(zip(r#"{"amount":5000}"#).unwrap(), "5000");
    assert_eq!(zip(&" ".repeat(5000)), Err(Unreadable::TooLarge(4096)));
}

#[test]
fn multipart_is_read_only_where_parsers_agree() {
    let amount = part(r#"name="amount""#, "7");
    let file = part(r#"name="f"; filename="it's; a \"b\".pdf""#, "x");
    assert_eq!(
        read(PARTS, &format!("{file}{amount}--b--\r\n")).unwrap(),
        "7"
    );
    let hidden = [
        part("name='amount'", "5000"),
        part(r#"name="x"; name="amount""#, "5000"),
        part(r#"filename="; name=amount;"; name="x""#, "5000"),
        part(r#"name="x"; name*=utf-8''amount"#, "5000"),
        part(
            r#"name="x""#,
            "\n--b\nContent-Disposition: form-data; name=amount\n\n5000",
        ),
        format!("--b--\r\n{}", part(r#"name="amount""#, "5000")),
    ];
    for hidden in hidden {
        let result = read(PARTS, &format!("{amount}{hidden}--b--\r\n"));
        assert!(
            matches!(result, Err(Unreadable::Multipart(_))),
            "{hidden}: {result:?}"
        );
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn json_amounts_survive_any_neighbours(before in ".*", number in any::<i32>(), amount in any::<u32>()) {
        let before = serde_json::json!([before, number, {"k": 1.5}]);
        let found = read(JSON, &format!(r#"{{"x":{before},"amount":{amount}}}"#)).unwrap();
        prop_assert_eq!(found, amount.to_string());
    }
}
