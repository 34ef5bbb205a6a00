//! Resident memory with many idle connections, each of which has made one request.

use std::time::Duration;

use crate::gateway::Gateway;
use crate::http::Connection;
use crate::process::resident_megabytes;
use crate::report::{self, Score, VERDICT};
use crate::rounds::Series;
use crate::stage::{Server, Stage};
use crate::users::{self, GET};
use crate::{Settings, peers};

const CONNECTIONS: usize = 10_000;
/// For buffers to be given back, by a proxy that does so after a while.
const REST: Duration = Duration::from_secs(3);

pub(super) fn run(settings: &Settings) -> Vec<Score> {
    let (stage, count) = (Stage::pinned(), settings.sized(CONNECTIONS));
    let ([nginx, haproxy], gateway) = (peers::start(&stage, count), Gateway::usual(&stage));
    let request = GET.by(&users::sign_in(&gateway, 1)[0]);
    std::thread::sleep(REST);
    let servers = [&nginx, &haproxy, &gateway.server];
    let before = servers.map(|server| resident_megabytes(server.id()));
    let after = servers.map(|server| with_idle(server, &request, count));
    let each = [0, 1, 2].map(|place| (after[place] - before[place]) * 1000.0 / count as f64);

    report::heading("Memory");
    report::table(&format!(
        "Resident MB | nginx | HAProxy | Stepgate | {VERDICT}"
    ));
    let cells = |figures: [f64; 3]| figures.map(|figure| format!("{figure:.1}"));
    let score = Score {
        group: "Resident memory, to the smaller peer",
        name: format!("{} idle connections", report::count(count as f64)),
        ratios: Series(vec![after[2] / after[0].min(after[1])]),
        target: 2.0,
    };
    let score = score.print(cells(after));
    for (name, figures) in [
        ("Before they were opened", before),
        ("kB more for each connection", each),
    ] {
        report::plain_row(name, cells(figures));
    }
    vec![score]
}

fn with_idle(server: &Server, request: &str, count: usize) -> f64 {
    let open = |_| {
        let mut connection = Connection::open(server.port).expect("too few open files are allowed");
        connection.expect(request, 200);
        connection
    };
    let connections: Vec<_> = (0..count).map(open).collect();
    std::thread::sleep(REST);
    let megabytes = resident_megabytes(server.id());
    assert!(
        connections.iter().all(Connection::is_open),
        "a proxy closed idle connections"
    );
    megabytes
}
