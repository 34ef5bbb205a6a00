//! Pipelines of generated requests, well formed and damaged.

use std::io::{Read, Write};
use std::net::Shutdown;

use fastrand::Rng;

use super::{HIDDEN, LINES, Pair};

const FILLERS: [&str; 6] = [
    HIDDEN,
    "\r\n",
    "0\r\n\r\n",
    "x",
    "\n",
    "Content-Length: 5\r\n",
];
const DAMAGE: [&str; 12] = [
    "\n",
    "\r",
    "\r\n",
    " ",
    "\t",
    "\0",
    "1",
    ",",
    ";",
    "\r\nContent-Length: 3",
    "\r\nTransfer-Encoding: chunked",
    "\r\nConnection: Content-Length",
];

/// A request on the wire, its status, and its method, target and body if the app is to get it.
fn request(dice: &mut Rng) -> (String, u16, Option<String>) {
    let filler: String = (0..dice.usize(..4))
        .map(|_| FILLERS[dice.usize(..FILLERS.len())])
        .collect();
    let (first, amount, status) = [
        ("POST /public", 5000, 200),
        ("GET /public", 5000, 200),
        ("POST /transfer", 5, 200),
        ("POST /transfer", 5000, 401),
        ("POST /.stepgate/none", 5, 404),
    ][dice.usize(..5)];
    // Held requests are all the same, so that they share one hold.
    let body = format!(
        "amount={amount}&a={}",
        if status == 401 { HIDDEN } else { &filler }
    );
    let framed = match dice.bool() {
        true => format!(
            "Content-Length:{}{}\r\n\r\n{body}",
            [" ", "", "\t "][dice.usize(..3)],
            body.len()
        ),
        false => format!("Transfer-Encoding: chunked\r\n\r\n{}", chunks(dice, &body)),
    };
    (
        format!("{first} HTTP/1.1\r\n{LINES}{framed}"),
        status,
        (status == 200).then(|| format!("{first} {body}")),
    )
}

fn chunks(dice: &mut Rng, mut body: &str) -> String {
    let mut text = String::new();
    while !body.is_empty() {
        let (chunk, rest) = body.split_at(dice.usize(1..=body.len()));
        let (zeros, extension) = (
            "0".repeat(dice.usize(..3)),
            ["", ";a", ";a=\"0\""][dice.usize(..3)],
        );
        text += &format!("{zeros}{:X}{extension}\r\n{chunk}\r\n", chunk.len());
        body = rest;
    }
    text + ["0\r\n\r\n", "0\r\nA: b\r\n\r\n"][dice.usize(..2)]
}

#[test]
fn the_app_gets_exactly_the_allowed_requests_of_a_pipeline_however_it_is_cut() {
    let (pair, mut dice) = (Pair::start(), Rng::with_seed(1));
    for _ in 0..100 {
        let requests: Vec<_> = (0..dice.usize(1..6)).map(|_| request(&mut dice)).collect();
        let text: String = requests.iter().map(|(text, ..)| text.as_str()).collect();
        let answers = pair.answers(
            &text
                .as_bytes()
                .chunks(dice.usize(1..400))
                .collect::<Vec<_>>(),
        );
        let statuses = requests.iter().map(|(_, status, _)| *status).chain([200]);
        assert!(
            answers.iter().map(|answer| answer.status).eq(statuses),
            "{text:?}\n{answers:?}"
        );
        let allowed = requests
            .into_iter()
            .filter_map(|(.., line)| line)
            .chain(["GET /end ".to_owned()]);
        assert_eq!(
            pair.app.take_lines(),
            allowed.collect::<Vec<_>>(),
            "{text:?}"
        );
    }
}

#[test]
fn whatever_is_damaged_the_app_gets_plain_requests_that_the_gateway_judged() {
    let (pair, mut dice, mut reached) = (Pair::start(), Rng::with_seed(2), 0);
    for _ in 0..400 {
        let mut text: String = (0..3).map(|_| request(&mut dice).0).collect();
        for _ in 0..dice.usize(1..4) {
            // Framing is decided at and just before the ends of lines.
            let ends: Vec<_> = text.match_indices('\r').map(|(at, _)| at).collect();
            let at = (ends[dice.usize(..ends.len())] + dice.usize(..5))
                .saturating_sub(2)
                .min(text.len() - 1);
            text.replace_range(
                at..at + dice.usize(..2),
                if dice.bool() {
                    ""
                } else {
                    DAMAGE[dice.usize(..12)]
                },
            );
        }
        let mut stream = pair.gateway.client().connect().unwrap();
        stream.get_mut().write_all(text.as_bytes()).unwrap();
        // The gateway may be waiting for bytes that never come, so its silence ends the round.
        stream
            .get_ref()
            .set_read_timeout(Some(std::time::Duration::from_millis(15)))
            .unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
        let _ = stream.get_ref().shutdown(Shutdown::Both);
        for seen in pair.app.take() {
            reached += 1;
            // The gateway adds this line to each request that it forwards, and no generated one has it.
            assert!(
                seen.header("x-forwarded-for").is_some() && seen.target != "/export",
                "{text:?}\n{seen:?}"
            );
            let is_transfer = (seen.method.as_str(), seen.target.as_str()) == ("POST", "/transfer");
            assert!(
                !is_transfer || seen.header("stepgate-score") == Some("0"),
                "{text:?}\n{seen:?}"
            );
        }
    }
    assert!(reached > 0);
}
