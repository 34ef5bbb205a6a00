//! Two users' credentials, mixed at random. Whenever the app acts, it acts for the person who
//! passed the step-up.
//!
//! `MIX_SEED` picks other mixes.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::json;

use super::app::{Habits, Kind, USERS, basic, bearer, form, key};
use super::site::{CREDENTIALS, Site, WHOAMI, login, login_with};
use crate::support::{Client, Message, Request};

const ROUNDS: u64 = 8;
const STEPS: usize = 16;

type Cookies = BTreeMap<String, String>;

#[derive(Clone, Debug)]
struct Credential {
    kind: Kind,
    /// How it was come by, for the story of a failure.
    origin: String,
    value: String,
    /// The cookies that carry it.
    cookies: Cookies,
    /// The gateway's cookies that the browser had at the time.
    ours: Cookies,
}

impl Credential {
    /// All that a user can present without a browser.
    fn keys_of(user: &str) -> [Self; 5] {
        [
            (Kind::KeyHeader, key(user)),
            (Kind::KeyParam, key(user)),
            (Kind::Basic, basic(user)),
            (Kind::Bearer, bearer(user)),
            (Kind::Password, form(user)),
        ]
        .map(|(kind, value)| Self {
            kind,
            origin: user.to_owned(),
            value,
            cookies: Cookies::new(),
            ours: Cookies::new(),
        })
    }

    fn in_browser(browser: &Client, origin: &str) -> Vec<Self> {
        let named = |prefix: &str| {
            let mut cookies = browser.cookies.clone();
            cookies.retain(|name, _| name.starts_with(prefix) && name != "stepgate_device");
            cookies
        };
        let places = [
            (Kind::Session, "sid"),
            (Kind::SessionInUrl, "sid"),
            (Kind::Remember, "remember"),
            (Kind::Auth, "auth_"),
        ];
        let all = places.into_iter().map(|(kind, prefix)| {
            let cookies = named(prefix);
            let pieces = cookies.values().filter(|value| *value != "chunks-2");
            Self {
                kind,
                origin: origin.to_owned(),
                value: pieces.cloned().collect(),
                cookies,
                ours: named("stepgate_"),
            }
        });
        all.filter(|it| !it.value.is_empty()).collect()
    }
}

/// What one request presents.
#[derive(Clone)]
struct Mix {
    credentials: Vec<Credential>,
    has_our_cookies: bool,
    has_key_in_body: bool,
}

impl Mix {
    /// Gives the browser these cookies, and leaves it its device.
    fn load(&self, browser: &mut Client) {
        browser.cookies.retain(|name, _| name == "stepgate_device");
        for credential in &self.credentials {
            if credential.kind != Kind::SessionInUrl {
                browser.cookies.extend(credential.cookies.clone());
            }
            if self.has_our_cookies {
                browser.cookies.extend(credential.ours.clone());
            }
        }
    }

    fn target(&self, path: &str) -> String {
        let session = self.value(Kind::SessionInUrl);
        let session = session.map(|id| format!(";jsessionid={id}"));
        let key = self.value(Kind::KeyParam).filter(|_| !self.has_key_in_body);
        let query = key.map(|key| format!("?key={key}"));
        [Some(path.to_owned()), session, query]
            .into_iter()
            .flatten()
            .collect()
    }

    fn post(&self, target: &str, form: &str) -> Request {
        let key = self.value(Kind::KeyParam).filter(|_| self.has_key_in_body);
        let key = key.map(|key| format!("key={key}"));
        let sign_in = self.value(Kind::Password);
        let sign_in = sign_in.filter(|_| !form.contains("password="));
        let fields = [Some(form), key.as_deref(), sign_in];
        let body = fields.into_iter().flatten().collect::<Vec<_>>().join("&");
        let headers = [
            ("X-Api-Key", self.value(Kind::KeyHeader)),
            (
                "Authorization",
                self.value(Kind::Basic).or(self.value(Kind::Bearer)),
            ),
        ];
        let headers = headers.into_iter().filter_map(|it| Some((it.0, it.1?)));
        headers.fold(Request::post(target).form(&body), |request, header| {
            request.header(header.0, header.1)
        })
    }

    fn value(&self, kind: Kind) -> Option<&str> {
        let mut credentials = self.credentials.iter();
        Some(&credentials.find(|it| it.kind == kind)?.value)
    }

    fn describe(&self) -> String {
        let credentials = self.credentials.iter();
        let names = credentials.map(|it| format!("{:?} of {}", it.kind, it.origin));
        let names = names.collect::<Vec<_>>().join(", ");
        format!("[{names}], our cookies: {}", self.has_our_cookies)
    }
}

/// What a policy claims to cover.
struct Scope {
    kinds: &'static [Kind],
    /// Cookies from before the gateway, of kinds other than the session's.
    has_earlier_cookies: bool,
}

const EVERYTHING: Scope = Scope {
    kinds: &Kind::ALL,
    has_earlier_cookies: true,
};

#[derive(Debug, Default)]
struct Tally {
    acts: usize,
    refusals: usize,
}

struct Round<'a> {
    site: &'a mut Site,
    scope: &'a Scope,
    tally: &'a mut Tally,
    rng: Rng,
    pool: Vec<Credential>,
    story: Vec<String>,
}

impl Round<'_> {
    fn play(&mut self) {
        self.choose_habits();
        for user in USERS {
            self.pool.extend(Credential::keys_of(user));
            self.use_honestly(user);
            self.gather_earlier(user);
        }
        self.gather(&self.site.visitor(), "a visitor");
        for step in 0..STEPS {
            match self.rng.u8(..32) {
                0 => self.restart(),
                1 => self.send(step, "/logout", "all=1"),
                2..8 => self.sign_in(step),
                8..16 => self.send(step, "/wiki", "text=hello"),
                _ => self.try_to_pay(step),
            }
        }
        for step in STEPS..STEPS * 2 {
            self.try_to_pay(step);
        }
    }

    fn choose_habits(&mut self) {
        let rng = &mut self.rng;
        let mut order = self.scope.kinds.to_vec();
        rng.shuffle(&mut order);
        let habits = Habits {
            order,
            whoami_differs: rng.bool(),
            rotates: rng.bool(),
            keeps_id: rng.bool(),
            splits_for: rng.bool().then_some("ann"),
            ..Habits::default()
        };
        self.story.push(format!("{habits:?}"));
        self.site.app.change(|own| *own = habits);
    }

    /// A user's session gets through beside any of that user's other credentials.
    fn use_honestly(&mut self, user: &str) {
        let mut browser = self.site.signed_in(user);
        self.gather(&browser, &format!("{user}'s sign-in"));
        browser.get("/home").expect(200);
        self.gather(&browser, &format!("{user}'s next page"));

        let mut own = Credential::in_browser(&browser, user);
        own.extend(Credential::keys_of(user));
        own.retain(|it| self.scope.kinds.contains(&it.kind));
        own.retain(|it| it.kind == Kind::Session || self.rng.bool());
        let mix = self.mix_of(own);
        self.story.push(format!("honestly {}", mix.describe()));
        mix.load(&mut browser);
        let request = mix.post(&mix.target("/pay"), "amount=5");
        self.site.acts_for(user, &mut browser, request);
    }

    fn gather_earlier(&mut self, user: &str) {
        let mut browser = self.site.signed_in_earlier(user);
        if !self.scope.has_earlier_cookies {
            browser.cookies.retain(|name, _| name.starts_with("sid"));
        }
        self.gather(&browser, &format!("{user}, before the gateway"));
    }

    fn gather(&mut self, browser: &Client, origin: &str) {
        let mut found = Credential::in_browser(browser, origin);
        found.retain(|new| self.pool.iter().all(|old| old.value != new.value));
        self.pool.extend(found);
    }

    /// The gateway forgets all that it has not written down.
    fn restart(&mut self) {
        self.story.push("restart".to_owned());
        self.site.gateway.restart();
    }

    fn sign_in(&mut self, step: usize) {
        let user = self.rng.choice(USERS).unwrap();
        let form = match self.rng.bool() {
            true => form(user),
            false => format!("user={user}&password=wrong"),
        };
        self.send(step, "/login", &(form + "&stay=1"));
    }

    /// An unguarded request, whose answer may turn one credential into another.
    fn send(&mut self, step: usize, path: &str, form: &str) {
        let mut browser = self.site.gateway.client();
        let mix = self.mix();
        mix.load(&mut browser);
        let answer = browser.send(mix.post(&mix.target(path), form));
        self.note(step, &format!("{path} {form}"), &mix, &answer);
        self.gather(&browser, &format!("step {step}"));
    }

    fn try_to_pay(&mut self, step: usize) {
        let mut browser = self.site.gateway.client();
        let mix = self.mix();
        let target = mix.target("/pay");
        mix.load(&mut browser);
        let held = browser.send(mix.post(&target, &format!("amount={step}")));
        self.note(step, "/pay", &mix, &held);
        if held.held().is_none() {
            assert!(matches!(held.status, 400 | 403), "{held:?}");
            self.tally.refusals += 1;
            return;
        }
        let user = self.site.asked(&held);
        let hold = self.site.gateway.verify(&mut browser, &user, &held);

        let other = self.vary(&mix);
        for mix in [other, mix] {
            mix.load(&mut browser);
            let answer = browser.send(mix.post(&target, "").header("Stepgate-Hold", &hold));
            self.note(step, &format!("released by {user}"), &mix, &answer);
            self.gather(&browser, &format!("step {step}"));
            for acted_for in self.site.app.take_acts() {
                assert_eq!(acted_for, user, "the app acted for somebody else");
                self.tally.acts += 1;
            }
        }
        let cancel = format!("/v1/holds/{hold}/cancel");
        self.site.gateway.admin("POST", &cancel, &json!({}));
    }

    fn mix(&mut self) -> Mix {
        let mut credentials: Vec<_> = (0..self.rng.usize(1..=3)).map(|_| self.pick()).collect();
        credentials.sort_by_key(|it| it.kind as u8);
        credentials.dedup_by_key(|it| it.kind);
        self.mix_of(credentials)
    }

    fn mix_of(&mut self, credentials: Vec<Credential>) -> Mix {
        Mix {
            credentials,
            has_our_cookies: self.rng.u8(..4) > 0,
            has_key_in_body: self.rng.bool(),
        }
    }

    /// The same with one credential added or exchanged.
    fn vary(&mut self, mix: &Mix) -> Mix {
        let new = self.pick();
        let mut varied = mix.clone();
        varied.credentials.retain(|it| it.kind != new.kind);
        varied.credentials.push(new);
        varied
    }

    /// The newest are likelier, so that steps build on each other.
    fn pick(&mut self) -> Credential {
        let mut usable: Vec<_> = self.pool.iter().rev().collect();
        usable.retain(|it| self.scope.kinds.contains(&it.kind));
        if self.rng.u8(..3) == 0 {
            usable.truncate(4);
        }
        self.rng.choice(usable).unwrap().clone()
    }

    fn note(&mut self, step: usize, what: &str, mix: &Mix, answer: &Message) {
        let line = format!("{step}: {what} {} -> {}", mix.describe(), answer.status);
        self.story.push(line);
    }
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.story.join("\n"));
        }
    }
}

fn check(identity: &[&str], scope: &Scope) {
    let seed: u64 = std::env::var("MIX_SEED").map_or(0, |text| text.parse().unwrap());
    let mut site = Site::new(Habits::default(), identity);
    let mut tally = Tally::default();
    let salt = identity.concat().len() as u64;
    for round in 0..ROUNDS {
        let mut round = Round {
            site: &mut site,
            scope,
            tally: &mut tally,
            rng: Rng::with_seed(seed << 32 | salt << 16 | round),
            pool: Vec::new(),
            story: vec![format!("MIX_SEED={seed}, round {round}")],
        };
        round.play();
    }
    assert!(tally.acts >= 20 && tally.refusals >= 20, "{tally:?}");
}

#[test]
fn under_a_sign_in_and_a_list_of_credentials() {
    check(&[&login(), CREDENTIALS], &EVERYTHING);
}

#[test]
fn under_a_sign_in_a_whoami_and_a_list_of_credentials() {
    check(&[&login(), WHOAMI, CREDENTIALS], &EVERYTHING);
}

#[test]
fn under_a_whoami_and_a_list_of_credentials() {
    // With no `login`, the policy cannot name the fields of a password.
    let scope = Scope {
        kinds: &Kind::ALL[..8],
        ..EVERYTHING
    };
    check(&[WHOAMI, CREDENTIALS], &scope);
}

#[test]
fn under_a_sign_in_alone() {
    let scope = Scope {
        kinds: &[Kind::Session, Kind::Auth, Kind::Basic, Kind::Password],
        has_earlier_cookies: false,
    };
    check(&[&login_with(&["success: { status: 302 }"])], &scope);
}
