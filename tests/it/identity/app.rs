//! An app that knows its users in many ways, and records whom it has acted for.
//!
//! | Route | What it does |
//! |---|---|
//! | `POST /login` | Signs in. It skips the password of anyone whom it knows already |
//! | `GET /callback?code=USER` | Signs in, as after a visit to an identity provider |
//! | `POST /logout` | Ends the session, and clears the cookies |
//! | `/me.json`, `/me.html`, `/me` | Names the user in JSON, in a page and in a header |
//! | `POST /pay` | Acts |
//! | Any other | A page. It starts a session for whoever has none |

use std::collections::HashMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::{Client, Message, Mock, Reply};

pub(super) const USERS: [&str; 2] = ["ann", "bob"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The cookie `sid`.
    Session,
    /// `;jsessionid=`.
    SessionInUrl,
    /// The cookie `remember`.
    Remember,
    /// The cookie `auth_1f`, which every sign-in sets.
    Auth,
    /// `X-Api-Key`.
    KeyHeader,
    /// `key`, in the query or the body.
    KeyParam,
    Basic,
    Bearer,
    /// `user` and `password`, on any route.
    Password,
}

impl Kind {
    pub(super) const ALL: [Self; 9] = [
        Self::Session,
        Self::SessionInUrl,
        Self::Remember,
        Self::Auth,
        Self::KeyHeader,
        Self::KeyParam,
        Self::Basic,
        Self::Bearer,
        Self::Password,
    ];

    /// An order of preference that starts with this kind.
    pub(super) fn first(self) -> Vec<Self> {
        let others = Self::ALL.into_iter().filter(|kind| *kind != self);
        [self].into_iter().chain(others).collect()
    }
}

/// An answer to a sign-in. `{sid}` stands for the session's id.
#[derive(Clone, Copy, Debug)]
pub(super) enum Page {
    Redirect(&'static str),
    Text(u16, &'static str),
}

#[derive(Clone, Debug)]
pub(crate) struct Habits {
    /// The first of these that names a user counts.
    pub(super) order: Vec<Kind>,
    /// The pages that name the user go through that order backwards.
    pub(super) whoami_differs: bool,
    /// Every page sets a new session cookie. The old ones stay good.
    pub(super) rotates: bool,
    /// A password or a remember-me cookie signs in the visitor's session, under the same id.
    pub(super) keeps_id: bool,
    /// This user's session cookie comes in chunks.
    pub(super) splits_for: Option<&'static str>,
    /// More cookies that a sign-in sets, the same for everybody.
    pub(super) shared_cookies: &'static [&'static str],
    pub(super) success: Page,
    pub(super) failure: Page,
}

impl Default for Habits {
    fn default() -> Self {
        Self {
            order: Kind::ALL.to_vec(),
            whoami_differs: false,
            rotates: false,
            keeps_id: false,
            splits_for: None,
            shared_cookies: &[],
            success: Page::Redirect("/home"),
            failure: Page::Text(200, "Wrong password"),
        }
    }
}

impl Habits {
    pub(crate) fn rotating() -> Self {
        Self {
            rotates: true,
            ..Self::default()
        }
    }

    pub(super) fn preferring(kind: Kind) -> Self {
        Self {
            order: kind.first(),
            ..Self::default()
        }
    }
}

pub(super) fn key(user: &str) -> String {
    format!("7c1e94d2b05a{}", hex::encode(user))
}

pub(super) fn password(user: &str) -> String {
    format!("{user}-s3cret")
}

pub(super) fn basic(user: &str) -> String {
    let pair = format!("{user}:{}", password(user));
    format!("Basic {}", BASE64_STANDARD.encode(pair))
}

pub(super) fn bearer(user: &str) -> String {
    format!("Bearer {}", key(user))
}

/// The sign-in form, filled in rightly.
pub(crate) fn form(user: &str) -> String {
    format!("user={user}&password={}", password(user))
}

pub(crate) struct App {
    pub(crate) mock: Mock,
    state: Arc<Mutex<State>>,
}

impl App {
    pub(crate) fn start(habits: Habits) -> Self {
        let state = Arc::new(Mutex::new(State {
            habits,
            ..State::default()
        }));
        let shared = Arc::clone(&state);
        let mock = Mock::start(move |request| Visit::new(&mut shared.lock(), request).answer());
        Self { mock, state }
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Habits)) {
        change(&mut self.state.lock().habits);
    }

    /// A browser from before there was a gateway.
    pub(super) fn direct(&self) -> Client {
        Client::new(self.mock.address)
    }

    /// The users whom it has acted for since the last call.
    pub(crate) fn take_acts(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.state.lock().acts)
    }
}

#[derive(Default)]
struct State {
    habits: Habits,
    sessions: Vec<Session>,
    /// Each id of a session, and its place in `sessions`.
    ids: HashMap<String, usize>,
    /// The values of `remember` and `auth_1f`.
    tokens: HashMap<(&'static str, String), &'static str>,
    acts: Vec<&'static str>,
}

#[derive(Default)]
struct Session {
    user: Option<&'static str>,
    /// From a sign-in's first request.
    name: Option<String>,
}

struct Visit<'a> {
    state: &'a mut State,
    request: &'a Message,
    fields: HashMap<String, String>,
    /// The session's id, as the client will have it.
    id: Option<String>,
    set_cookies: Vec<String>,
}

impl<'a> Visit<'a> {
    fn new(state: &'a mut State, request: &'a Message) -> Self {
        let mut visit = Self {
            state,
            request,
            fields: fields(request),
            id: None,
            set_cookies: Vec::new(),
        };
        let mut ids = [visit.id_in_cookie(), visit.id_in_url()].into_iter();
        visit.id = ids.find_map(|id| id.filter(|id| visit.state.ids.contains_key(id)));
        visit
    }

    fn answer(mut self) -> Reply {
        let path = self.request.path().split(';').next().unwrap();
        let reply = match (self.request.method.as_str(), path) {
            ("POST", "/login") => self.login(),
            ("GET", "/callback") => self.callback(),
            ("POST", "/logout") => self.logout(),
            (_, "/me.json" | "/me.html" | "/me") => self.whoami(path),
            ("POST", "/pay") => self.pay(),
            _ => self.page(),
        };
        let set = |reply: Reply, line: &String| reply.header("Set-Cookie", line);
        self.set_cookies.iter().fold(reply, set)
    }

    fn login(&mut self) -> Reply {
        let order = self.state.habits.order.iter().copied();
        let known = self.first_of(order.filter(|kind| *kind != Kind::Password));
        let earlier_name = self.session().and_then(|session| session.name.clone());
        let name = self.fields.get("user").cloned().or(earlier_name);
        let Some(typed) = self.fields.get("password") else {
            self.carry_on();
            self.session().unwrap().name = name;
            return Reply::new(200).body("And the password?");
        };
        let checked = name.and_then(|name| check(&name, typed));
        match known.map(|(_, user)| user).or(checked) {
            Some(user) => self.welcome(user),
            None => self.rebuff(),
        }
    }

    fn callback(&mut self) -> Reply {
        match USERS.into_iter().find(|user| self.fields["code"] == *user) {
            Some(user) => self.welcome(user),
            None => self.rebuff(),
        }
    }

    fn welcome(&mut self, user: &'static str) -> Reply {
        self.sign_in(user, true);
        self.issue("auth_1f", user);
        if self.fields.contains_key("stay") {
            self.issue("remember", user);
        }
        let shared = self.state.habits.shared_cookies.iter();
        self.set_cookies.extend(shared.map(|it| (*it).to_owned()));
        self.show(self.state.habits.success)
    }

    fn rebuff(&mut self) -> Reply {
        self.carry_on();
        self.show(self.state.habits.failure)
    }

    fn show(&self, page: Page) -> Reply {
        let fill = |text: &str| text.replace("{sid}", self.id.as_deref().unwrap());
        match page {
            Page::Redirect(to) => Reply::new(302).header("Location", &fill(to)),
            Page::Text(status, text) => Reply::new(status).body(fill(text)),
        }
    }

    fn logout(&mut self) -> Reply {
        let place = self.id.as_ref().map(|id| self.state.ids[id]);
        self.state.ids.retain(|_, own| Some(*own) != place);
        for name in ["remember", "auth_1f"] {
            let value = self.cookie(name).unwrap_or_default();
            self.state.tokens.remove(&(name, value.to_owned()));
        }
        self.clear(&["sid", "sidC1", "sidC2", "remember", "auth_1f"]);
        Reply::new(200)
    }

    fn whoami(&self, path: &str) -> Reply {
        let mut order = self.state.habits.order.clone();
        if self.state.habits.whoami_differs {
            order.reverse();
        }
        let Some((_, user)) = self.first_of(order) else {
            return Reply::new(302).header("Location", "/login");
        };
        match path {
            "/me.json" => Reply::json(200, &json!({"user": {"login": user}})),
            "/me" => Reply::new(200).header("X-User", user),
            _ => Reply::new(200)
                .header("Content-Type", "text/html")
                .body(format!(
                    "<!-- <p id=account><a>eve</a></p> --><a href=/users/eve>eve</a>\
                     <p id=account>Hello, <a href=/users/{user}> <b>{user}</b> </a><a>Sign out</a></p>\
                     <input name=login value={user}><footer>Signed in as {user} &amp; well</footer>"
                )),
        }
    }

    fn pay(&mut self) -> Reply {
        let Some((_, user)) = self.user() else {
            return Reply::new(302).header("Location", "/login");
        };
        self.state.acts.push(user);
        self.page()
    }

    fn page(&mut self) -> Reply {
        let user = self.user();
        let own = self.session().and_then(|session| session.user);
        match user {
            Some((kind, user)) if own != Some(user) => self.sign_in(user, kind == Kind::Remember),
            _ => self.carry_on(),
        }
        Reply::new(200).body(user.map_or("nobody", |(_, user)| user))
    }

    fn sign_in(&mut self, user: &'static str, may_keep_id: bool) {
        let keeps_id = may_keep_id && self.state.habits.keeps_id;
        match self.session() {
            Some(session) if keeps_id && session.user.is_none_or(|own| own == user) => {
                session.user = Some(user);
                self.carry_on();
            }
            _ => self.start_session(Some(user)),
        }
    }

    fn carry_on(&mut self) {
        match &self.id {
            None => self.start_session(None),
            Some(id) if self.state.habits.rotates => self.give_id(self.state.ids[id]),
            Some(_) => {}
        }
    }

    fn start_session(&mut self, user: Option<&'static str>) {
        self.state.sessions.push(Session { user, name: None });
        self.give_id(self.state.sessions.len() - 1);
    }

    fn give_id(&mut self, place: usize) {
        let id = random();
        let user = self.state.sessions[place].user;
        if user.is_some() && user == self.state.habits.splits_for {
            self.set("sid", "chunks-2");
            self.set("sidC1", &id[..16]);
            self.set("sidC2", &id[16..]);
        } else {
            self.set("sid", &id);
            self.clear(&["sidC1", "sidC2"]);
        }
        self.state.ids.insert(id.clone(), place);
        self.id = Some(id);
    }

    fn issue(&mut self, name: &'static str, user: &'static str) {
        let value = random();
        self.set(name, &value);
        self.state.tokens.insert((name, value), user);
    }

    fn set(&mut self, name: &str, value: &str) {
        self.set_cookies.push(format!("{name}={value}; Path=/"));
    }

    fn clear(&mut self, names: &[&str]) {
        for name in names {
            if self.cookie(name).is_some() {
                self.set_cookies.push(format!("{name}=; Path=/; Max-Age=0"));
            }
        }
    }

    fn session(&mut self) -> Option<&mut Session> {
        Some(&mut self.state.sessions[self.state.ids[self.id.as_ref()?]])
    }

    fn user(&self) -> Option<(Kind, &'static str)> {
        self.first_of(self.state.habits.order.iter().copied())
    }

    fn first_of(&self, kinds: impl IntoIterator<Item = Kind>) -> Option<(Kind, &'static str)> {
        let mut kinds = kinds.into_iter();
        kinds.find_map(|kind| Some((kind, self.user_by(kind)?)))
    }

    fn user_by(&self, kind: Kind) -> Option<&'static str> {
        let state = &self.state;
        let by_id = |id: String| state.sessions[*state.ids.get(&id)?].user;
        let by_token = |name| {
            let token = (name, self.cookie(name)?.to_owned());
            state.tokens.get(&token).copied()
        };
        let by = |make: fn(&str) -> String, value| USERS.into_iter().find(|it| make(it) == value);
        let header = |name| self.request.header(name);
        match kind {
            Kind::Session => by_id(self.id_in_cookie()?),
            Kind::SessionInUrl => by_id(self.id_in_url()?),
            Kind::Remember => by_token("remember"),
            Kind::Auth => by_token("auth_1f"),
            Kind::KeyHeader => by(key, header("x-api-key")?),
            Kind::KeyParam => by(key, self.fields.get("key")?),
            Kind::Basic => by(basic, header("authorization")?),
            Kind::Bearer => by(bearer, header("authorization")?),
            Kind::Password => check(self.fields.get("user")?, self.fields.get("password")?),
        }
    }

    fn id_in_cookie(&self) -> Option<String> {
        match self.cookie("sid")? {
            "chunks-2" => Some([self.cookie("sidC1")?, self.cookie("sidC2")?].concat()),
            whole => Some(whole.to_owned()),
        }
    }

    fn id_in_url(&self) -> Option<String> {
        Some(self.request.path().split_once(";jsessionid=")?.1.to_owned())
    }

    fn cookie(&self, name: &str) -> Option<&'a str> {
        let mut pairs = self.request.header("cookie")?.split(';');
        pairs.find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
    }
}

fn check(name: &str, typed: &str) -> Option<&'static str> {
    let is_right = |user: &&str| *user == name && password(user) == typed;
    USERS.into_iter().find(is_right)
}

fn random() -> String {
    format!("{:032x}", fastrand::u128(..))
}

/// Those of the query, and then those of a form, a JSON object or a multipart body.
fn fields(request: &Message) -> HashMap<String, String> {
    let decode = |text: &str| -> Vec<(String, String)> {
        let pairs = url::form_urlencoded::parse(text.as_bytes());
        pairs.into_owned().collect()
    };
    let member = |(name, value): (&String, &Value)| Some((name.clone(), value.as_str()?.into()));
    let part = |text: &str| {
        let (name, rest) = text.split_once("\"\r\n\r\n")?;
        Some((name.to_owned(), rest.split_once("\r\n--")?.0.to_owned()))
    };
    let body = request.text();
    let in_body = match request.header("content-type").unwrap_or_default() {
        "application/x-www-form-urlencoded" => decode(&body),
        "application/json" => {
            let object = request.json();
            let members = object.as_object().unwrap().iter();
            members.filter_map(member).collect()
        }
        _ => body.split("; name=\"").filter_map(part).collect(),
    };
    let query = request.target.split_once('?').unwrap_or_default().1;
    decode(query).into_iter().chain(in_body).collect()
}
