//! What ten times the routes, users or pending holds add to the cost of a scored request.

use std::time::Duration;

use crate::drivers::Wrk;
use crate::gateway::{self, BY_HEADER, Gateway};
use crate::report::{self, Score, VERDICT};
use crate::rounds::{self, LINGER};
use crate::stage::Stage;
use crate::users::{self, Crowd, FORM, LARGE};
use crate::{Settings, http};

const GROUP: &str = "A scored request's processor time, to that at a tenth of the size";
/// The most that one user may have open.
const HOLDS_EACH: usize = 20;
/// Histories are saved up to five seconds late, and with many users that is much of the work.
const UNTIL_SAVED: Duration = Duration::from_secs(6);

/// Starts a gateway with so many of something, and gives the users who will send the load.
type SetUp = fn(&Settings, &Stage, usize) -> (Gateway, Crowd);

const ROWS: [(&str, &str, usize, SetUp); 3] = [
    ("routes", "routes", 1_000, with_routes),
    ("holds", "pending holds", 100_000, with_holds),
    ("users", "users", 1_000_000, with_users),
];

pub(super) fn run(settings: &Settings) -> Vec<Score> {
    report::heading("Growth");
    report::table(&format!(
        "µs a scored request | At a tenth | At full size | {VERDICT}"
    ));
    let compare = |(row, what, size, set_up): (&str, &str, usize, SetUp)| {
        let (stage, size) = (Stage::pinned(), settings.sized(size));
        let sides = [size.div_ceil(10), size].map(|size| set_up(settings, &stage, size));
        let wrks = sides
            .each_ref()
            .map(|(_, crowd)| Wrk::for_crowd(&stage, FORM, crowd));
        let [small, large] = sides.each_ref().map(|(gateway, _)| [gateway.server.id()]);
        let linger = if row == "users" { UNTIL_SAVED } else { LINGER };
        let [small, large] = rounds::costs(settings, linger, [&small, &large], |place, seconds| {
            let gateway = &sides[place].0;
            gateway::checked(&[gateway], Some("allow"), || {
                wrks[place].run(&[&gateway.server], seconds)
            })
        });
        let name = format!("{} {what}", report::count(size as f64));
        let score = Score {
            group: GROUP,
            name,
            ratios: large.micros.over(&small.micros),
            target: 1.15,
        };
        score.print([small, large].map(|cost| format!("{:.1}", cost.micros.median())))
    };
    ROWS.into_iter()
        .filter(|(row, ..)| settings.wants("growth", row))
        .map(compare)
        .collect()
}

fn start(stage: &Stage, more_routes: &str, users: usize) -> (Gateway, Crowd) {
    let gateway = Gateway::start(
        stage,
        &(gateway::policy(BY_HEADER) + more_routes),
        &["--workers", "1"],
    );
    let crowd = Crowd::gather(&gateway, users);
    (gateway, crowd)
}

/// Some start as the measured path does, and some have a wildcard where it has its name.
fn with_routes(settings: &Settings, stage: &Stage, count: usize) -> (Gateway, Crowd) {
    let route = |number: usize| {
        let pattern = match number % 5 {
            0 => format!("POST /transfer/kind{number}"),
            1 => format!("POST /{{tenant}}/task{number}"),
            2 => format!("ANY /area{number}/**"),
            3 => format!("GET,POST /api/things{number}/{{id}}/close"),
            _ => format!("POST /action{number}"),
        };
        format!(
            "  - {{ action: action{number}, match: '{pattern}', fields: {{ amount: {{ type: amount }} }}, \
             rules: [{{ name: large, when: fields.amount >= {number}, score: 75 }}] }}\n"
        )
    };
    let (gateway, crowd) = start(
        stage,
        &(1..count).map(route).collect::<String>(),
        settings.sized(users::USUAL),
    );
    assert_eq!(
        gateway.get("/v1/policy")["apps"][0]["routes"]
            .as_array()
            .map(Vec::len),
        Some(count)
    );
    (gateway, crowd)
}

/// All have a history, and the load walks through all of them.
fn with_users(_: &Settings, stage: &Stage, count: usize) -> (Gateway, Crowd) {
    start(stage, "", count)
}

/// The users who send the load are among those who have the holds.
fn with_holds(settings: &Settings, stage: &Stage, count: usize) -> (Gateway, Crowd) {
    let (gateway, crowd) = start(stage, "", settings.sized(users::USUAL));
    let holders = count.div_ceil(HOLDS_EACH).max(crowd.count);
    gateway.enrol(holders);
    http::each(gateway.server.port, count, |connection, number| {
        // The same request again would get the same hold.
        let request = LARGE
            .by(&crowd.member(number % holders))
            .replace("rent", &format!("{:04}", number / holders));
        connection.expect(&request, 401);
    });
    assert_eq!(
        gateway.get("/v1/holds?state=pending&page_size=1")["total"],
        count
    );
    (gateway, crowd)
}
