//! The users, what they ask for, and the history that they have before anything is measured.

use crate::gateway::{Gateway, TOTP_SECRET};
use crate::http::{self, Connection};
use crate::places;

pub(crate) const USUAL: usize = 2000;
/// Payments that each has made, to as many payees.
const EARLIER_PAYMENTS: usize = 4;

/// A request, less who sends it.
#[derive(Clone, Copy)]
pub(crate) struct Ask {
    pub(crate) line: &'static str,
    pub(crate) body: &'static str,
}

pub(crate) const GET: Ask = Ask {
    line: "GET /accounts/overview",
    body: "",
};
pub(crate) const DOWNLOAD: Ask = Ask {
    line: "GET /download",
    body: "",
};
pub(crate) const FORM: Ask = pay("amount=12.50&to_account=GB29NWBK60161331926819&memo=lunch");
pub(crate) const JSON: Ask =
    pay(r#"{"amount":12.50,"to_account":"GB29NWBK60161331926819","memo":"lunch"}"#);
/// It needs a step-up, or a freshness token.
pub(crate) const LARGE: Ask = pay("amount=2500.00&to_account=GB29NWBK60161331926819&memo=rent");

const fn pay(body: &'static str) -> Ask {
    Ask {
        line: "POST /transfer",
        body,
    }
}

impl Ask {
    pub(crate) fn by(self, user: &User) -> String {
        http::request(self.line, &user.lines(), self.body)
    }

    /// As `stepgate load` takes it.
    pub(crate) fn text(self) -> String {
        format!("{} {}", self.line, self.body)
    }
}

#[derive(Clone)]
pub(crate) struct User {
    pub(crate) headers: Vec<(&'static str, String)>,
}

impl User {
    /// From a city that the number picks.
    fn new(number: usize) -> Self {
        Self {
            headers: vec![(
                "X-Forwarded-For",
                cities().nth(number % cities().count()).unwrap().to_owned(),
            )],
        }
    }

    fn lines(&self) -> String {
        self.headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect()
    }

    /// The same user with one more header, or more in one that they have.
    fn with(&self, name: &'static str, value: &str) -> Self {
        let mut headers = self.headers.clone();
        match headers.iter_mut().find(|(own, _)| *own == name) {
            Some((_, line)) => *line += &format!("; {value}"),
            None => headers.push((name, value.to_owned())),
        }
        Self { headers }
    }
}

fn cities() -> impl Iterator<Item = &'static str> {
    places::SAMPLE
        .iter()
        .filter(|entry| entry.position.is_some() && !entry.is_anonymous)
        .map(|entry| entry.address)
}

/// Signs in `user0` and so on, who each make some payments.
pub(crate) fn sign_in(gateway: &Gateway, count: usize) -> Vec<User> {
    let mut users = http::each(gateway.server.port, count + 1, |connection, number| {
        let (user, form) = (
            User::new(number),
            format!("username=user{number}&password=x"),
        );
        let answer = connection.expect(&http::request("POST /login", &user.lines(), &form), 302);
        let user = user.with("Cookie", &answer.cookies());
        for payee in 1..EARLIER_PAYMENTS {
            connection.expect(
                &http::request(
                    FORM.line,
                    &user.lines(),
                    &format!("amount=40&to_account={payee}"),
                ),
                200,
            );
        }
        connection.expect(&FORM.by(&user), 200);
        user
    });
    gateway.require_history(count - 1);
    require_detection(gateway, users.pop().unwrap(), count);
    users
}

/// A spare user who turns up on another continent has to be stopped, or the detectors are idle.
fn require_detection(gateway: &Gateway, mut user: User, number: usize) {
    user.headers[0].1 = if number % cities().count() < 4 {
        places::SYDNEY
    } else {
        places::PARIS
    }
    .to_owned();
    let answer = Connection::open(gateway.server.port)
        .unwrap()
        .expect(&FORM.by(&user), 403);
    assert!(answer.body.contains("no-factor"), "{answer:?}");
}

/// The same users after a step-up, each with a freshness token.
pub(crate) fn freshen(gateway: &Gateway, users: &[User]) -> Vec<User> {
    gateway.enrol(users.len());
    let secret = totp_rs::Secret::try_from_base32(TOTP_SECRET).unwrap();
    let totp = totp_rs::Builder::new()
        .with_secret(secret)
        .build_noncompliant();
    http::each(gateway.server.port, users.len(), |connection, number| {
        let user = &users[number];
        let held = connection.expect(&LARGE.by(user), 401);
        let hold = held.headers("stepgate-hold").next().unwrap();
        let code = format!(
            r#"{{"code":"{}"}}"#,
            totp.generate(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs())
        );
        let verify = http::request(
            &format!("POST /.stepgate/holds/{hold}/totp"),
            &user.lines(),
            &code,
        );
        let verified = connection.expect(&verify, 200);
        connection.expect(&LARGE.by(&user.with("Stepgate-Hold", hold)), 200);
        user.with("Cookie", &verified.cookies())
    })
}

/// Users whom a header names, so that there can be any number without a sign-in for each. They
/// share one device cookie, which each one's history has as their own.
pub(crate) struct Crowd {
    pub(crate) count: usize,
    device: String,
}

impl Crowd {
    /// Each makes one payment.
    pub(crate) fn gather(gateway: &Gateway, count: usize) -> Self {
        let first = FORM.by(&User::new(0).with("X-Remote-User", "first"));
        let device = Connection::open(gateway.server.port)
            .unwrap()
            .expect(&first, 200)
            .cookies();
        let crowd = Self { count, device };
        http::each(gateway.server.port, count, |connection, number| {
            connection.expect(&FORM.by(&crowd.member(number)), 200);
        });
        [0, count / 2, count - 1]
            .into_iter()
            .for_each(|number| gateway.require_history(number));
        crowd
    }

    pub(crate) fn member(&self, number: usize) -> User {
        self.named(number, &number.to_string())
    }

    /// One member from each city in turn, with `mark` in place of their number.
    pub(crate) fn patterns(&self, mark: &str) -> Vec<User> {
        (0..cities().count())
            .map(|city| self.named(city, mark))
            .collect()
    }

    fn named(&self, city: usize, number: &str) -> User {
        User::new(city)
            .with("Cookie", &self.device)
            .with("X-Remote-User", &format!("user{number}"))
    }
}
