//! Logs, traces and metrics.

use std::fs;

use serde_json::{Value, json};

use super::keep_waiting;
use crate::support::{BANK, Gateway, Mock, Request, Rig, eventually, transfer, until};

const TRACE_ID: &str = "0af7651916cd43dd8448eb211c80319c";

fn parent() -> String {
    format!("00-{TRACE_ID}-b7ad6b7169203331-01")
}

fn with_flags(flags: &[&str]) -> Rig {
    let app = Mock::app();
    Rig::of(
        Gateway::with(BANK).upstream(&app.url()).args(flags).start(),
        app,
    )
}

fn lines(gateway: &Gateway, file: &str, at_least: usize) -> Vec<Value> {
    eventually("the access log", || {
        let text = fs::read_to_string(gateway.path(file)).ok()?;
        let lines: Vec<_> = text
            .lines()
            .map(|line| serde_json::from_str(line).ok())
            .collect::<Option<_>>()?;
        (lines.len() >= at_least).then_some(lines)
    })
}

#[test]
fn traceparent_reaches_the_app_and_its_id_the_decision() {
    let Rig {
        app,
        gateway,
        mut ann,
    } = Rig::new(BANK);
    let traced = |request: Request| {
        request
            .header("traceparent", &parent())
            .header("tracestate", "a=1")
    };
    ann.send(traced(Request::get("/page"))).expect(200);
    ann.send(traced(transfer("amount=5"))).expect(200);
    let held = ann.send(traced(transfer("amount=5000")));
    gateway.pass(&mut ann, "ann", &held).expect(200);
    for seen in app.requests() {
        assert_eq!(
            (seen.header("traceparent"), seen.header("tracestate")),
            (Some(parent().as_str()), Some("a=1"))
        );
    }
    for seen in app.requests_to("/transfer") {
        assert_eq!(
            gateway.decision(seen.header("stepgate-decision").unwrap())["trace_id"],
            TRACE_ID
        );
    }
    ann.send(transfer("amount=5").header("traceparent", "00-<b>-1-01"))
        .expect(200);
    assert_eq!(
        gateway.decision(app.last().header("stepgate-decision").unwrap())["trace_id"],
        Value::Null
    );
}

#[test]
fn every_line_of_the_json_log_is_an_object() {
    let Rig { mut gateway, .. } = with_flags(&["--log-format", "json", "--log-level", "debug"]);
    fs::write(gateway.path("policies/app.yaml"), "routes: [\"\n").unwrap();
    gateway.wait_for_log("policy reload failed");
    gateway.client().get("/page").expect(502);
    gateway.stop();
    for line in gateway.log().lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        assert!(
            ["timestamp", "level", "message"]
                .iter()
                .all(|key| line[key].is_string()),
            "{line}"
        );
    }
}

#[test]
fn the_access_log_tells_of_each_request_and_of_no_secret() {
    let Rig {
        app,
        mut gateway,
        mut ann,
    } = with_flags(&["--access-log", "access.log"]);
    let page = Request::get("/page;sid=secret?code=secret")
        .header("Authorization", "secret")
        .header("Cookie", "a=secret");
    let page = page
        .header("Referer", "http://app.test/?secret")
        .header("User-Agent", "a \"quoted\" agent");
    ann.send(
        page.header("X-Forwarded-For", "203.0.113.5")
            .header("traceparent", &parent()),
    )
    .expect(200);
    let held = ann.send(transfer("amount=5000&to_account=secret"));
    let hold = gateway.verify(&mut ann, "ann", &held);
    let go = keep_waiting(&app, "/slow");
    let slow = ann.open(&Request::get("/slow"));
    app.wait_for("/slow");
    drop(slow);
    lines(&gateway, "access.log", 4);
    drop(go);
    ann.get("/last");
    gateway.stop();

    let lines = lines(&gateway, "access.log", 0);
    let told: Vec<_> = lines
        .iter()
        .map(|line| json!([line["method"], line["path"], line["status"]]))
        .collect();
    let expected = json!([
        ["GET", "/page", 200],
        ["POST", "/transfer", 401],
        ["POST", "/.stepgate/holds/*/totp", 200],
        ["GET", "/slow", 499],
        ["GET", "/last", 200]
    ]);
    assert_eq!(json!(told), expected);
    let details = ["client", "host", "bytes", "user_agent", "trace_id"].map(|key| &lines[0][key]);
    assert_eq!(
        json!(details),
        json!([
            "203.0.113.5",
            "app.test",
            12,
            "a \"quoted\" agent",
            TRACE_ID
        ])
    );
    let text = json!(lines).to_string();
    assert!(!text.contains("secret") && !text.contains(&hold), "{text}");
}

#[test]
fn the_access_log_survives_rotation_and_counts_what_it_cannot_write() {
    let Rig {
        gateway,
        mut ann,
        app: _app,
    } = with_flags(&["--access-log", "access.log"]);
    ann.get("/first");
    lines(&gateway, "access.log", 1);
    fs::rename(gateway.path("access.log"), gateway.path("access.log.1")).unwrap();
    fs::create_dir(gateway.path("access.log")).unwrap();
    ann.get("/lost").expect(200);
    until("the line to be dropped", || {
        gateway.metric(&["dropped_access_lines"]) == 1.0
    });
    fs::remove_dir(gateway.path("access.log")).unwrap();
    ann.get("/second");
    assert_eq!(lines(&gateway, "access.log", 1)[0]["path"], "/second");
    assert_eq!(lines(&gateway, "access.log.1", 1).len(), 1);
}

#[test]
fn what_clients_send_adds_no_series() {
    let Rig {
        gateway, app: _app, ..
    } = Rig::new(BANK);
    let series_after = |round: usize| {
        let (user, text) = (format!("user{round}"), format!("text{round}"));
        let mut client = gateway.client_of(&user);
        gateway.enrol(&user);
        client.get(&format!("/{text}"));
        client.send(Request::new(&text.to_uppercase(), "/").header("Host", &text));
        client.post("/transfer", &format!("amount=5&to_account={text}"));
        client.post(&format!("/.stepgate/webhooks/{text}"), "");
        let hold = client.post("/transfer", "amount=5000").hold();
        client.step(&hold, &text, &json!({}));
        client.totp(&hold, "000000");
        until("the hold to be counted", || {
            gateway.metric(&["holds_total", "pending"]) > round as f64
        });
        gateway.owner().get("/metrics").text().lines().count()
    };
    assert_eq!([series_after(0); 3], [1, 2, 3].map(series_after));
}

#[test]
fn metrics_come_in_the_format_that_is_asked_for() {
    let Rig {
        gateway,
        ann,
        app: _app,
    } = Rig::new(BANK);
    let _open = ann.connect().unwrap();
    until("the connection to be counted", || {
        gateway.metric(&["stepgate_connections"]) == 1.0
    });
    assert!(
        gateway
            .owner()
            .get("/metrics")
            .text()
            .contains("# TYPE stepgate_requests_total counter\n")
    );
    let open = gateway
        .owner()
        .with("Accept", "application/openmetrics-text;version=1.0.0")
        .get("/metrics");
    assert!(
        open.header("content-type").unwrap().contains("openmetrics")
            && open.text().ends_with("# EOF\n")
    );
}
