//! Apps that sign in a connection, as those with NTLM or Negotiate do.

use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::framing::frames::{Ending, Frames, request};
use crate::support::{BANK, Client, Gateway, Message, Mock, Request, Rig, transfer, until};

/// How NTLM's first message begins.
const FIRST: &str = "NTLM TlRMTVNTUAAB";

type Stream = BufReader<TcpStream>;

/// Each challenge is good on its own connection only, and is also the body of its answer. The body of
/// a page starts with its user's name. The app answers before it reads a request's body.
fn serve(stream: &mut Stream) -> io::Result<()> {
    static CHALLENGES: AtomicUsize = AtomicUsize::new(0);
    let (mut user, mut challenge) = (None, None);
    loop {
        let mut request = Message::read_head(stream)?;
        let words: Vec<_> = request
            .header("authorization")
            .unwrap_or_default()
            .split([' ', ':'])
            .collect();
        let expected = challenge.take();
        match words[..] {
            ["NTLM", _] => {
                (user, challenge) = (None, Some(CHALLENGES.fetch_add(1, SeqCst).to_string()))
            }
            ["NTLM", reply, name] => {
                user = (expected.as_deref() == Some(reply)).then(|| name.to_owned())
            }
            [_, "ticket", name] => user = Some(name.to_owned()),
            _ => {}
        }
        let (status, body) = match &user {
            Some(user) if request.target == "/long" => {
                (200, format!("{user}{}", " ".repeat(1 << 20)))
            }
            Some(user) => (200, user.clone()),
            None => (401, challenge.clone().unwrap_or_default()),
        };
        let offer = if user.is_none() {
            format!("WWW-Authenticate: NTLM {body}\r\n")
        } else {
            String::new()
        };
        let answer = format!(
            "HTTP/1.1 {status} X\r\n{offer}Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.get_mut().write_all(answer.as_bytes())?;
        request.read_body(stream)?;
        if request.target == "/close" {
            return Ok(());
        }
    }
}

/// With one worker, a connection that went back to the pool would be the next to be used.
fn start(policy: &str, pool_idle: &str) -> Rig {
    let (app, policy) = (
        Mock::raw(serve),
        format!("{policy}proxy: {{ pool_idle: {pool_idle} }}"),
    );
    Rig::of(
        Gateway::with(&policy)
            .upstream(&app.url())
            .args(&["--workers", "1"])
            .start(),
        app,
    )
}

struct Browser {
    client: Client,
    stream: Stream,
}

impl Browser {
    fn open(client: &Client) -> Self {
        Self {
            client: client.clone(),
            stream: client.connect().unwrap(),
        }
    }

    fn send(&mut self, request: Request) -> Message {
        self.stream
            .get_mut()
            .write_all(&self.client.bytes(&request))
            .unwrap();
        Message::read(&mut self.stream)
    }

    fn begin(&mut self, request: Request) -> String {
        self.send(request.header("Authorization", FIRST))
            .expect(401)
            .text()
    }

    fn reply(&mut self, request: Request, challenge: &str, user: &str) -> String {
        self.send(request.header("Authorization", &format!("NTLM {challenge}:{user}")))
            .expect(200)
            .text()
    }

    fn sign_in(&mut self, user: &str) {
        let challenge = self.begin(Request::get("/"));
        assert_eq!(self.reply(Request::get("/"), &challenge, user), user);
    }

    fn page(&mut self, target: &str) -> String {
        self.send(Request::get(target))
            .expect(200)
            .text()
            .trim()
            .to_owned()
    }
}

#[track_caller]
fn assert_strangers_are_refused(rig: &Rig) {
    for _ in 0..4 {
        rig.gateway.client().get("/").expect(401);
    }
}

#[test]
fn a_signed_in_connection_serves_its_own_client_and_no_other() {
    let rig = start(BANK, "1m");
    let mut ann = Browser::open(&rig.ann);
    ann.sign_in("ann");
    for target in ["/", "/long", "/"] {
        assert_strangers_are_refused(&rig);
        assert_eq!(ann.page(target), "ann");
    }
    assert_eq!(ann.send(transfer("amount=5")).expect(200).text(), "ann");
    ann.sign_in("bob");
    assert_eq!(ann.page("/"), "bob");
    drop(ann);
    until("the client to be gone", || {
        rig.gateway.metric(&["stepgate_connections"]) == 0.0
    });
    assert_strangers_are_refused(&rig);
}

#[test]
fn a_ticket_pins_its_connection_with_no_challenge_also_on_a_guarded_request() {
    let rig = start(BANK, "1m");
    for (scheme, request) in [
        ("Negotiate", Request::get("/")),
        ("negotiate", transfer("amount=5")),
    ] {
        let mut ann = Browser::open(&rig.ann);
        ann.send(request.header("Authorization", &format!("{scheme} ticket:ann")))
            .expect(200);
        assert_strangers_are_refused(&rig);
        assert_eq!(ann.page("/"), "ann");
    }
}

#[test]
fn overlapping_handshakes_all_complete_across_servers_and_while_parked() {
    let apps = [Mock::raw(serve), Mock::raw(serve)];
    let policy = format!("{BANK}proxy: {{ pool_idle: 0s }}");
    let upstream = format!("[{}, {}]", apps[0].url(), apps[1].url());
    let gateway = Gateway::with(&policy)
        .upstream(&upstream)
        .args(&["--workers", "1"])
        .start();
    // More than a worker keeps a parser for.
    let mut browsers: Vec<_> = (0..141).map(|_| Browser::open(&gateway.client())).collect();
    let challenges: Vec<_> = browsers
        .iter_mut()
        .map(|browser| browser.begin(Request::get("/")))
        .collect();
    for (number, browser) in browsers.iter_mut().enumerate() {
        browser.reply(Request::get("/"), &challenges[number], &number.to_string());
    }
    for (number, browser) in browsers.iter_mut().enumerate() {
        assert_eq!(browser.page("/"), number.to_string());
    }
}

#[test]
fn a_handshake_survives_a_challenge_that_comes_before_the_body_is_read() {
    let rig = start(BANK, "1m");
    let upload = || Request::post("/public").body(vec![b'x'; 7_000_000]);
    let mut ann = Browser::open(&rig.ann);
    let challenge = ann.begin(upload());
    assert_eq!(ann.reply(upload(), &challenge, "ann"), "ann");
    assert_eq!(ann.page("/"), "ann");
    assert_strangers_are_refused(&rig);
}

#[test]
fn a_client_whose_connection_the_app_has_closed_signs_in_anew() {
    let rig = start(BANK, "1m");
    let mut ann = Browser::open(&rig.ann);
    ann.sign_in("ann");
    assert_eq!(ann.page("/close"), "ann");
    ann.send(Request::get("/")).expect(401);
    ann.sign_in("ann");
    assert_eq!(ann.page("/close"), "ann");
    // If this meets the closed connection and is repeated, the new one has to be pinned too.
    ann.send(Request::get("/").header("Authorization", "Negotiate ticket:ann"))
        .expect(200);
    assert_strangers_are_refused(&rig);
}

#[test]
fn the_clients_that_a_balancer_puts_on_one_connection_stay_apart() {
    let rig = start(BANK, "1m");
    let mut balancer = Browser::open(&rig.ann.clone().with("X-Forwarded-For", "192.0.2.1"));
    balancer.sign_in("ann");
    balancer
        .send(Request::get("/").header("X-Forwarded-For", "192.0.2.2"))
        .expect(401);
    assert_eq!(balancer.page("/"), "ann");
}

#[test]
fn handshakes_that_overlap_on_one_http2_connection_complete_and_stay_with_it() {
    let rig = start(BANK, "1m");
    let (mut frames, mut streams) = (Frames::open(&rig.gateway), (1..).step_by(2));
    let mut get = |target, more: &[(&str, &str)]| {
        let stream = streams.next().unwrap();
        frames.headers(stream, &request("GET", target, more), true);
        frames.ending(stream)
    };
    let targets = ["/a", "/b", "/b"];
    let challenges = targets.map(|target| match get(target, &[("authorization", FIRST)]) {
        Ending::Refused(challenge) => challenge,
        ending => panic!("{ending:?}"),
    });
    assert_eq!(get("/between", &[]), Ending::Refused(String::new()));
    for number in [1, 0, 2] {
        let reply = format!("NTLM {}:ann", challenges[number]);
        assert_eq!(
            get(targets[number], &[("authorization", &reply)]),
            Ending::Passed("ann".to_owned())
        );
    }
    assert_strangers_are_refused(&rig);
    assert_eq!(
        Frames::exchange(&rig.gateway, &request("GET", "/", &[]), &[]),
        Ending::Refused(String::new())
    );
    assert_eq!(get("/", &[]), Ending::Passed("ann".to_owned()));
}

#[test]
fn a_release_neither_borrows_a_signed_in_connection_nor_leaves_one_behind() {
    let mut rig = start(&BANK.replace("fresh_for: 0s", "fresh_for: 5m"), "1m");
    let requests = [
        Request::get("/export").header("Authorization", "Negotiate ticket:ann"),
        transfer("amount=5000"),
    ];
    let held = requests.map(|request| rig.ann.send(request));
    let [with_ticket, without] = held.map(|held| rig.gateway.verify(&mut rig.ann, "ann", &held));
    assert_eq!(
        rig.ann.clone().release(&with_ticket).expect(200).text(),
        "ann"
    );
    assert_strangers_are_refused(&rig);

    let mut ann = Browser::open(&rig.ann);
    ann.sign_in("ann");
    let refused = ann.send(rig.ann.release_request(&without)).expect(401);
    assert_eq!(refused.header("www-authenticate"), Some("NTLM"));
    assert_eq!(rig.ann.state(&without), "released");
    let again = transfer("amount=5000").header(
        "Stepgate-Freshness",
        refused.header("stepgate-freshness").unwrap(),
    );
    assert_eq!(ann.send(again).expect(200).text(), "ann");
}
