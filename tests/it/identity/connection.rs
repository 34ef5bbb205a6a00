//! A connection that NTLM or Negotiate has signed in, as a credential.

use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use crate::framing::frames::{Ending, Frames, request};
use crate::support::{BANK, Client, Gateway, Message, Mock, Request, transfer, until};

const CONNECTION: &str =
    "credentials: [{ connection: ntlm, whoami: { path: /whoami, user_header: X-User } }]";
const LOGIN: &str = "login: { match: POST /login, user_field: user, success: { status: 302 }, session_cookie: SID }";
/// How NTLM's first message begins.
const FIRST: &str = "NTLM TlRMTVNTUAAB";

type Stream = BufReader<TcpStream>;

/// What the app has done, and how it behaves from now on.
#[derive(Default)]
struct App {
    /// The user and the body of each transfer.
    transfers: Vec<String>,
    questions: usize,
    /// A ticket signs in its own request alone.
    forgets: bool,
    /// The whoami page takes a stranger for nobody, and does not challenge.
    is_optional: bool,
    /// The connection ends after the next answer for this target; for `/transfer`, before it.
    closes_at: Option<&'static str>,
}

/// The connection's user counts before the cookie's.
fn serve(app: &Mutex<App>, stream: &mut Stream) -> io::Result<()> {
    let (mut user, mut is_challenged) = (None, false);
    loop {
        let mut request = Message::read_head(stream)?;
        request.read_body(stream)?;
        let mut app = app.lock();
        let authorization = request.header("authorization").unwrap_or_default();
        let was_challenged = std::mem::take(&mut is_challenged);
        match authorization.split_once(':') {
            Some(("NTLM reply", name)) => user = was_challenged.then(|| name.to_owned()),
            Some(("Negotiate ticket", name)) => user = Some(name.to_owned()),
            _ if authorization == FIRST => (user, is_challenged) = (None, true),
            _ if app.forgets => user = None,
            _ => {}
        }
        let cookie = request.header("cookie").and_then(|it| it.split_once('='));
        let actor = user.as_deref().or(cookie.map(|(_, name)| name));
        let closes = app.closes_at.take_if(|at| *at == request.path()).is_some();
        app.questions += usize::from(request.path() == "/whoami");
        let head = match (request.path(), actor) {
            _ if is_challenged => "401 X\r\nWWW-Authenticate: NTLM challenge".to_owned(),
            ("/login", _) => {
                let typed = request.text().replace("user=", "");
                format!(
                    "302 X\r\nSet-Cookie: SID={}",
                    user.as_ref().unwrap_or(&typed)
                )
            }
            ("/renew", Some(actor)) => format!("200 X\r\nSet-Cookie: SID={actor}"),
            ("/whoami", None) if app.is_optional => "200 X".to_owned(),
            (_, None) => {
                "401 X\r\nWWW-Authenticate: Negotiate\r\nWWW-Authenticate: NTLM".to_owned()
            }
            ("/whoami", Some("guest")) => "403 X".to_owned(),
            ("/transfer", Some(actor)) => {
                app.transfers
                    .push(format!("{actor} {authorization}{}", request.text()));
                if closes {
                    return Ok(());
                }
                "200 X".to_owned()
            }
            (_, Some(actor)) if authorization.is_empty() => format!("200 X\r\nX-User: {actor}"),
            (_, Some(actor)) => {
                format!("200 X\r\nX-User: {actor}\r\nWWW-Authenticate: Negotiate proof")
            }
        };
        let close = if closes { "Connection: close\r\n" } else { "" };
        let answer = format!("HTTP/1.1 {head}\r\n{close}Content-Length: 2\r\n\r\nok");
        stream.get_mut().write_all(answer.as_bytes())?;
        if closes {
            return Ok(());
        }
    }
}

struct Site {
    gateway: Gateway,
    app: Arc<Mutex<App>>,
    _server: Mock,
}

fn policy(sources: &[&str]) -> String {
    BANK.replace("header: X-Remote-User", &sources.join(", "))
}

impl Site {
    fn start(policy: &str) -> Self {
        let app = Arc::new(Mutex::new(App::default()));
        let shared = Arc::clone(&app);
        let server = Mock::raw(move |stream| serve(&shared, stream));
        let gateway = Gateway::with(policy)
            .upstream(&server.url())
            .args(&["--workers", "1"])
            .start();
        gateway.enrol("ann");
        Self {
            gateway,
            app,
            _server: server,
        }
    }

    fn browser(&self) -> Browser {
        Browser::open(self.gateway.client())
    }

    fn transfers(&self) -> Vec<String> {
        self.app.lock().transfers.clone()
    }

    /// Ann's browser, and a verified hold of hers.
    fn verified(&self) -> (Browser, String) {
        let mut ann = self.browser();
        let hold = ann.sign_in("ann", transfer("amount=5000")).hold();
        let code = json!({"code": self.gateway.code("ann")});
        let step = Request::post(&format!("/.stepgate/holds/{hold}/totp"));
        ann.send(step.json(&code)).expect(200);
        (ann, hold)
    }

    fn state(&self, hold: &str) -> serde_json::Value {
        self.gateway.admin_get(&format!("/v1/holds/{hold}"))["state"].clone()
    }
}

/// A client that stays on one connection.
struct Browser {
    client: Client,
    stream: Stream,
}

impl Browser {
    fn open(client: Client) -> Self {
        let stream = client.connect().unwrap();
        Self { client, stream }
    }

    fn send(&mut self, request: Request) -> Message {
        let bytes = self.client.bytes(&request);
        self.stream.get_mut().write_all(&bytes).unwrap();
        let answer = Message::read(&mut self.stream);
        for line in answer.headers("set-cookie") {
            self.client.keep_cookie(line);
        }
        answer
    }

    /// Sends the request at each step of a handshake. As with curl, the first has an empty body.
    #[track_caller]
    fn sign_in(&mut self, user: &str, request: Request) -> Message {
        let first = request.clone().header("Authorization", FIRST).body("");
        let challenge = self.send(first).expect(401);
        assert_eq!(challenge.headers("www-authenticate"), ["NTLM challenge"]);
        self.send(request.header("Authorization", &format!("NTLM reply:{user}")))
    }
}

fn release(hold: &str) -> Request {
    Request::post("/transfer").header("Stepgate-Hold", hold)
}

fn with_ticket(user: &str, request: Request) -> Request {
    request.header("Authorization", &format!("Negotiate ticket:{user}"))
}

#[track_caller]
fn assert_challenged(answer: &Message) {
    assert_eq!(answer.status, 401, "{answer:?}");
    assert_eq!(answer.headers("www-authenticate"), ["Negotiate", "NTLM"]);
    assert_eq!(answer.header("set-cookie"), None);
}

#[test]
fn a_handshake_is_one_request_and_each_later_one_asks_whose_connection_it_is() {
    let barred = r#"fields.to_account == "barred""#;
    let site = Site::start(&policy(&[CONNECTION]).replace(barred, "'!credential.connection'"));
    let mut browser = site.browser();
    assert_challenged(&browser.send(transfer("amount=1")));
    browser.sign_in("ann", transfer("amount=1")).expect(200);
    browser.send(transfer("amount=2")).expect(200);
    assert_challenged(&site.browser().send(transfer("amount=9")));
    browser.sign_in("bob", Request::get("/")).expect(200);
    browser.send(transfer("amount=3")).expect(200);
    let answer = browser.send(with_ticket("ann", transfer("amount=4")));
    assert_eq!(answer.header("www-authenticate"), Some("Negotiate proof"));

    let done = [
        "ann amount=1",
        "ann amount=2",
        "bob amount=3",
        "ann amount=4",
    ];
    assert_eq!(site.transfers(), done);
    let decisions = site.gateway.decisions(4);
    let users: Vec<_> = decisions.iter().map(|line| &line["user"]).collect();
    assert_eq!(users, ["ann", "ann", "bob", "ann"]);
}

#[test]
fn a_hold_is_released_only_on_a_connection_of_its_own_user() {
    let site = Site::start(&policy(&[CONNECTION]));
    let (ann, hold) = site.verified();
    let mut other = Browser::open(ann.client);
    assert_challenged(&other.send(release(&hold)));
    other.sign_in("bob", release(&hold)).expect(404);
    other.sign_in("guest", release(&hold)).expect(403);
    assert_eq!(site.state(&hold), "verified");

    other.sign_in("ann", release(&hold)).expect(200);
    other.send(release(&hold)).expect(409);
    assert_challenged(&site.browser().send(Request::get("/")));
    assert_eq!(site.transfers(), ["ann amount=5000"]);
}

#[test]
fn a_hold_is_not_spent_on_a_connection_that_would_not_stay_signed_in() {
    let site = Site::start(&policy(&[CONNECTION]));
    let (mut ann, hold) = site.verified();
    site.app.lock().closes_at = Some("/whoami");
    assert_challenged(&ann.send(release(&hold)));
    site.app.lock().forgets = true;
    assert_challenged(&ann.send(with_ticket("ann", release(&hold))));
    site.gateway.wait_for_log("does not stay signed in");
    assert_eq!(site.state(&hold), "verified");

    site.app.lock().forgets = false;
    ann.send(with_ticket("ann", release(&hold))).expect(200);
    assert_eq!(site.transfers(), ["ann amount=5000"]);
}

#[test]
fn a_release_whose_connection_breaks_is_not_sent_again() {
    let site = Site::start(&policy(&[CONNECTION]));
    let (mut ann, hold) = site.verified();
    site.app.lock().closes_at = Some("/transfer");
    ann.send(release(&hold)).expect(502);
    ann.sign_in("ann", release(&hold)).expect(409);
    assert_eq!(site.state(&hold), "outcome_unknown");
    assert_eq!(site.transfers(), ["ann amount=5000"]);
}

#[test]
fn another_http2_stream_cannot_sign_in_the_connection_that_a_request_has() {
    let site = Site::start(&policy(&[CONNECTION]));
    let mut frames = Frames::open(&site.gateway);
    let anns = [("authorization", "Negotiate ticket:ann")];
    frames.headers(1, &request("POST", "/transfer", &anns), false);
    until("the app to name ann", || site.app.lock().questions == 2);
    let bobs = [("authorization", "Negotiate ticket:bob")];
    frames.headers(3, &request("GET", "/", &bobs), true);
    assert_eq!(frames.ending(3), Ending::Passed("ok".to_owned()));
    frames.data(1, b"amount=5", true);
    assert_eq!(frames.ending(1), Ending::Passed("ok".to_owned()));
    assert_eq!(site.transfers(), ["ann amount=5"]);
}

#[test]
fn a_connection_and_a_cookie_have_to_name_one_user() {
    let site = Site::start(&policy(&[LOGIN, CONNECTION]));
    site.app.lock().is_optional = true;
    let mut ann = site.browser();
    ann.send(transfer("amount=9")).expect(403);
    ann.send(Request::post("/login").form("user=ann"))
        .expect(302);
    ann.send(transfer("amount=1")).expect(200);
    ann.sign_in("ann", transfer("amount=2")).expect(200);
    for (user, status) in [("bob", 400), ("guest", 403)] {
        ann.sign_in(user, transfer("amount=9")).expect(status);
        ann.send(transfer("amount=9")).expect(status);
    }
    assert_eq!(site.transfers(), ["ann amount=1", "ann amount=2"]);
}

#[test]
fn a_connection_that_the_policy_does_not_list_never_acts_under_anothers_cookie() {
    let site = Site::start(&policy(&[LOGIN]));
    let mut browser = site.browser();
    browser.sign_in("bob", Request::get("/")).expect(200);
    browser
        .send(Request::post("/login").form("user=ann"))
        .expect(302);
    browser.send(transfer("amount=1")).expect(200);
    // The app answers with a cookie of Bob's, which must not pass for Ann's next one.
    browser.send(Request::get("/renew")).expect(200);
    browser.send(transfer("amount=9")).expect(403);
    assert_eq!(site.transfers(), ["ann amount=1"]);
}

/// Gives the browser either user's cookie or none, on a connection that either or nobody has signed in.
fn mix(browser: &mut Browser, users: &[String; 2], random: &mut fastrand::Rng) {
    if random.bool() {
        *browser = Browser::open(browser.client.clone());
    }
    browser.client.cookies.remove("SID");
    if let Some(user) = users.get(random.usize(..3)) {
        browser.sign_in(user, Request::get("/")).expect(200);
    }
    if let Some(user) = users.get(random.usize(..3)) {
        browser.client.cookies.insert("SID".into(), user.clone());
    }
}

#[test]
fn however_connections_and_cookies_are_mixed_the_app_acts_for_whoever_passed_the_step_up() {
    for sources in [&[LOGIN, CONNECTION][..], &[LOGIN]] {
        let site = Site::start(&policy(sources));
        site.app.lock().is_optional = true;
        let mut released = 0;
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let users = ["ann", "bob"].map(|name| format!("{name}{seed}"));
            for user in &users {
                site.gateway.enrol(user);
                let sign_in = Request::post("/login").form(&format!("user={user}"));
                site.browser().send(sign_in).expect(302);
            }
            let mut browser = site.browser();
            mix(&mut browser, &users, &mut random);
            let Some(hold) = browser.send(transfer("amount=5000")).held() else {
                continue;
            };
            let asked = site.gateway.admin_get(&format!("/v1/holds/{hold}"))["user"].take();
            let asked = asked.as_str().unwrap();
            let code = json!({"code": site.gateway.code(asked)});
            let step = Request::post(&format!("/.stepgate/holds/{hold}/totp"));
            browser.send(step.json(&code)).expect(200);
            for _ in 0..4 {
                mix(&mut browser, &users, &mut random);
                if browser.send(release(&hold)).status == 200 {
                    released += 1;
                    let last = site.transfers().pop().unwrap();
                    assert_eq!(last, format!("{asked} amount=5000"), "seed {seed}");
                }
            }
        }
        assert_eq!(site.transfers().len(), released);
        assert!(released >= 5, "only {released} were released");
    }
}

#[test]
fn shadow_mode_lets_any_connection_act() {
    for sources in [[LOGIN], [CONNECTION]] {
        let site = Site::start(&format!("{}mode: shadow", policy(&sources)));
        let mut browser = site.browser();
        browser
            .sign_in("guest", transfer("amount=5000"))
            .expect(200);
        browser.send(transfer("amount=6000")).expect(200);
        assert_eq!(site.transfers().len(), 2);
    }
}

#[test]
fn check_refuses_what_cannot_work_with_a_connection() {
    let site = Site::start(&policy(&[CONNECTION]));
    let sound = site.gateway.fill(&policy(&[CONNECTION]));
    for (from, to, complaint) in [
        (
            "GET /export,",
            "GET /export, release: gateway,",
            "cannot sign in a connection",
        ),
        (
            ", whoami: { path: /whoami, user_header: X-User }",
            "",
            "`whoami`",
        ),
        ("X-User", "X-User, cache: 1m", "never cached"),
        ("ntlm", "digest", "ntlm"),
    ] {
        std::fs::write(site.gateway.path("p.yaml"), sound.replace(from, to)).unwrap();
        let checked = site.gateway.run(&["check", "p.yaml"]);
        assert_eq!(checked.code, 1, "{to}");
        assert!(checked.err.contains(complaint), "{}", checked.err);
    }
}
