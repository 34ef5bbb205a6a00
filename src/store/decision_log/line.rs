//! Writes a [`Record`] as its line of JSON.
//!
//! Every guarded request pays for this. The derived serializer escapes each name and value byte by
//! byte, which took 9,000 instructions a record; a test keeps the two alike.

use std::cell::RefCell;

use serde::Serialize;

use super::record::Record;
use crate::domain::place::Position;
use crate::util::clock::Time;

struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    fn raw(&mut self, json: &str) -> &mut Self {
        self.0.extend_from_slice(json.as_bytes());
        self
    }

    fn text(&mut self, text: &str) -> &mut Self {
        // With no early exit and a fixed length, the compiler checks all the bytes at once.
        let is_odd = |bytes: &[u8]| {
            bytes.iter().fold(false, |found, &byte| {
                found | (byte < b' ') | (byte == b'"') | (byte == b'\\')
            })
        };
        let needs_escapes = match text.as_bytes().last_chunk::<16>() {
            Some(last) => {
                is_odd(last)
                    || text
                        .as_bytes()
                        .as_chunks::<16>()
                        .0
                        .iter()
                        .any(|chunk| is_odd(chunk))
            }
            None => is_odd(text.as_bytes()),
        };
        if needs_escapes {
            self.value(text)
        } else {
            self.raw("\"").raw(text).raw("\"")
        }
    }

    fn hex(&mut self, number: u64) -> &mut Self {
        let mut digits = [b'"'; 18];
        let _ = hex::encode_to_slice(number.to_be_bytes(), &mut digits[1..17]);
        self.0.extend_from_slice(&digits);
        self
    }

    fn time(&mut self, time: Time) -> &mut Self {
        thread_local!(static LAST: RefCell<(Time, String)> = const { RefCell::new((Time(i64::MIN), String::new())) });
        LAST.with_borrow_mut(|last| {
            if last.0 != time {
                *last = (time, format!("\"{time}\""));
            }
            self.raw(&last.1)
        })
    }

    fn value(&mut self, value: &(impl Serialize + ?Sized)) -> &mut Self {
        // Nothing in a record can fail to serialize, and a vector takes any write.
        let _ = serde_json::to_writer(&mut *self.0, value);
        self
    }

    fn optional(&mut self, name: &str, text: Option<&str>) -> &mut Self {
        match text {
            Some(text) => self.raw(name).text(text),
            None => self,
        }
    }
}

pub(super) fn write(record: &Record<'_>, to: &mut Vec<u8>) {
    let Record {
        v,
        id,
        time,
        app,
        action,
        user,
        outcome,
        score,
        tier,
        reasons,
        flag,
        policy,
        shadow,
        refused,
        session,
        credentials,
        device,
        ip,
        place,
        user_agent,
        advice,
        trace_id,
        sealed_fields,
    } = record;
    let mut line = Line(to);
    line.raw("{\"v\":")
        .value(v)
        .raw(",\"id\":")
        .text(id)
        .raw(",\"time\":")
        .time(*time);
    line.raw(",\"app\":")
        .text(app)
        .raw(",\"action\":")
        .text(action)
        .raw(",\"user\":")
        .text(user);
    line.raw(",\"outcome\":")
        .text(outcome.name())
        .raw(",\"score\":")
        .value(score)
        .optional(",\"tier\":", tier.as_deref());
    line.raw(",\"reasons\":")
        .value(reasons)
        .raw(",\"flag\":")
        .value(flag)
        .raw(",\"policy\":")
        .text(policy);
    line.raw(if *shadow { ",\"shadow\":true" } else { "" })
        .optional(",\"refused\":", refused.as_deref());
    line.raw(",\"session\":").hex(*session);
    for (place, name) in credentials.names().enumerate() {
        line.raw(if place == 0 {
            ",\"credentials\":["
        } else {
            ","
        })
        .text(name);
    }
    line.raw(if credentials.is_empty() { "" } else { "]" })
        .raw(",\"device\":")
        .hex(*device)
        .raw(",\"ip\":")
        .value(ip);
    line.raw(",\"place\":{\"country\":")
        .text(&place.country)
        .raw(",\"city\":")
        .text(&place.city);
    match place.position {
        Some(Position {
            latitude,
            longitude,
            radius_km,
        }) => {
            line.raw(",\"position\":{\"latitude\":")
                .value(&latitude)
                .raw(",\"longitude\":")
                .value(&longitude);
            line.raw(",\"radius_km\":")
                .value(&radius_km)
                .raw("},\"asn\":")
        }
        None => line.raw(",\"position\":null,\"asn\":"),
    }
    .value(&place.asn);
    line.raw(",\"is_anonymous\":")
        .value(&place.is_anonymous)
        .raw("},\"user_agent\":")
        .text(user_agent);
    if !advice.is_empty() {
        line.raw(",\"advice\":").value(advice);
    }
    line.optional(",\"trace_id\":", trace_id.as_deref())
        .optional(",\"sealed_fields\":", sealed_fields.as_deref())
        .raw("}\n");
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_line_is_what_the_derived_serializer_writes(text in "(?s)(.{0,12}|[a-z]{0,30}.{0,3}[a-z]{0,20})", is_full in any::<bool>()) {
            let maybe = is_full.then_some(&text);
            let reasons = Vec::from_iter(is_full.then(|| json!({"name": text, "score": 1, "detail": text})));
            let record: Record<'_> = serde_json::from_value(json!({
                "v": 1, "id": text, "time": "2026-03-01T09:30:00.250Z", "app": text, "action": text, "user": text,
                "outcome": "step_up", "score": 75, "tier": maybe, "reasons": reasons, "flag": "ok", "policy": text,
                "shadow": is_full, "refused": maybe, "session": "a1", "device": "ff", "ip": "::1", "user_agent": text,
                "place": {"country": text, "city": text, "asn": 7, "is_anonymous": is_full,
                    "position": is_full.then(|| json!({"latitude": 1.5, "longitude": -2, "radius_km": 3}))},
                "advice": reasons, "trace_id": maybe, "sealed_fields": maybe,
            })).unwrap();
            let mut line = Vec::new();
            write(&record, &mut line);
            prop_assert_eq!(String::from_utf8(line).unwrap(), serde_json::to_string(&record).unwrap() + "\n");
        }
    }
}
