//! Generated pipelines: each client gets its own answers in order, and the app exactly the requests sent.
//!
//! `PROXY_SEEDS=100..500` runs other cases, and `PROXY_SEEDS=7..8` one that has failed.

mod app;
mod plan;

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use self::app::App;
use self::plan::{Ending, Exchange, Plan, Timing};
use crate::support::{Gateway, HEAD, Message, Request, at_once};

const CLIENTS: usize = 4;
/// More idle connections than a worker keeps a parser for.
const CROWD: usize = 130;

#[test]
fn each_client_gets_its_own_answers_in_order_and_the_app_exactly_the_requests_sent() {
    let app = App::start();
    let policy = format!("{HEAD}routes: [{{ action: upload, match: POST /allowed }}]");
    let builder = Gateway::with(&policy)
        .upstream(&app.url())
        .args(&["--workers", "1"]);
    let gateway = builder.env("STEPGATE_HALF_CLOSE_TIMEOUT", "1m").start();
    let failures = at_once(CLIENTS, |client| {
        let failure = |seed| {
            let plan = Plan::new(seed);
            run(&plan, &gateway, &app)
                .err()
                .map(|error| format!("seed {seed}: {error}\n{plan}"))
        };
        seeds()
            .skip(client)
            .step_by(CLIENTS)
            .filter_map(failure)
            .collect::<Vec<_>>()
    });
    assert!(
        failures.concat().is_empty(),
        "{}",
        failures.concat().join("\n")
    );
    assert_eq!(app.strays(), [""; 0]);
}

fn seeds() -> Range<u64> {
    let text = std::env::var("PROXY_SEEDS").unwrap_or("0..200".to_owned());
    let (start, end) = text.split_once("..").unwrap();
    start.parse().unwrap()..end.parse().unwrap()
}

fn run(plan: &Plan, gateway: &Gateway, app: &App) -> io::Result<()> {
    let client = gateway.client();
    let idle = |_| {
        let mut stream = client.open(&Request::get("/.stepgate/none"));
        Message::read(&mut stream);
        stream
    };
    let _crowd: Vec<_> = (0..if plan.is_crowded { CROWD } else { 0 })
        .map(idle)
        .collect();
    let mut stream = client.connect()?;
    let writer = stream.get_ref().try_clone()?;
    let (tell, begun) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| write_requests(plan, writer, begun));
        let read = read_answers(plan, &mut stream, tell);
        if read.is_err() {
            let _ = stream.get_ref().shutdown(Shutdown::Both);
        }
        read
    })?;
    // The client has gone, and the app may still be reading.
    drop(stream);
    app.check(plan)
}

/// A failure here shows as an answer that is missing.
fn write_requests(plan: &Plan, mut stream: TcpStream, begun: Receiver<()>) -> io::Result<()> {
    let (mut start, mut answers) = (0, 0);
    for cut in &plan.cuts {
        stream.write_all(&plan.bytes[start..cut.at])?;
        start = cut.at;
        while answers < cut.awaited {
            begun.recv().map_err(io::Error::other)?;
            answers += 1;
        }
        thread::sleep(cut.pause);
    }
    stream.write_all(&plan.bytes[start..])?;
    if plan.ending == Ending::HalfClose {
        stream.shutdown(Shutdown::Write)?;
    }
    Ok(())
}

fn read_answers(
    plan: &Plan,
    stream: &mut BufReader<TcpStream>,
    begun: Sender<()>,
) -> io::Result<()> {
    for exchange in &plan.exchanges {
        let failed = |error| {
            io::Error::other(format!(
                "the answer to request {}: {error}",
                exchange.number
            ))
        };
        read_answer(exchange, stream, &begun).map_err(failed)?;
    }
    if matches!(plan.ending, Ending::HalfClose | Ending::Announced)
        && !stream.fill_buf()?.is_empty()
    {
        return Err(io::Error::other("more came after the last answer"));
    }
    Ok(())
}

fn read_answer(
    exchange: &Exchange,
    stream: &mut BufReader<TcpStream>,
    begun: &Sender<()>,
) -> io::Result<()> {
    let mut answer = Message::read_head(stream)?;
    let status = if exchange.timing == Timing::Refusal {
        413
    } else {
        200
    };
    if answer.status != status || answer.header("x-case") != Some(&exchange.name()) {
        let other = format!("{} to {:?}", answer.status, answer.header("x-case"));
        return Err(io::Error::other(format!("in its place came {other}")));
    }
    let _ = begun.send(());
    thread::sleep(exchange.client_pause);
    if exchange.method == "HEAD" {
        return Ok(());
    }
    answer.read_body(stream)?;
    if answer.body != exchange.answer_body() {
        return Err(io::Error::other("its body differs"));
    }
    Ok(())
}
