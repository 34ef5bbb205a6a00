//! Sample customers, whose requests go through the gateway like anyone's and fill the console.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE, USER_AGENT};
use http::{Request, Response};

use self::Step::{Cancel, Guess, Leave, Move, NewDevice, NotMe, Pay, Verify};
use super::places::{
    BERLIN, LAGOS, LONDON, MANCHESTER, NEW_YORK, PARIS, SAO_PAULO, SINGAPORE, SYDNEY,
};
use super::{bank, policy};
use crate::domain::operator::{Operator, Role, Token};
use crate::server::Server;
use crate::store::Ledger;
use crate::store::StoreError;
use crate::util::clock::{DAY, Time};
use crate::util::http_client;

const TIMEOUT: Duration = Duration::from_secs(10);

const LAPTOP: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0";
const OFFICE: &str =
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/126.0.0.0 Safari/537.36";
const PHONE: &str = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) Version/17.5 Mobile/15E148 Safari/604.1";
const ROBOT: &str =
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 HeadlessChrome/126.0.0.0 Safari/537.36";

#[derive(Clone, Copy)]
enum Step {
    /// Signs in from this address, with this browser.
    NewDevice(&'static str, &'static str),
    Move(&'static str),
    /// A transfer that is expected to pass.
    Pay(u32, &'static str),
    /// The rest are transfers too, with what the customer does if it is held.
    Verify(u32, &'static str),
    Leave(u32, &'static str),
    Cancel(u32, &'static str),
    NotMe(u32, &'static str),
    Guess(u32, &'static str),
}

#[rustfmt::skip]
const SCENARIOS: [(&str, &[Step]); 9] = [
    ("sample-01", &[NewDevice(LONDON, LAPTOP), Pay(40, "grocer"), Pay(12, "cafe"), Verify(1450, "landlord"), Pay(9, "cafe")]),
    ("sample-02", &[NewDevice(BERLIN, PHONE), Pay(25, "bakery"), Pay(80, "garage"), Cancel(2200, "dealer")]),
    ("sample-03", &[NewDevice(LONDON, PHONE), Pay(30, "gym"), Pay(18, "cafe"), NewDevice(SINGAPORE, OFFICE), Leave(4800, "mule")]),
    ("sample-04", &[NewDevice(PARIS, LAPTOP), Pay(55, "market"), NewDevice(SAO_PAULO, ROBOT), Guess(9500, "mule")]),
    ("sample-05", &[NewDevice(NEW_YORK, OFFICE), Pay(300, "supplier"), Verify(6200, "supplier"), Leave(64_000, "notary")]),
    ("sample-06", &[NewDevice(MANCHESTER, PHONE), Pay(20, "club"), Move(LAGOS), NotMe(1900, "mule")]),
    ("sample-07", &[NewDevice(SYDNEY, LAPTOP), Pay(5, "game"), Pay(5, "game"), Pay(5, "game"), Pay(5, "game"), Pay(5, "game"), Pay(5, "game"), Pay(5, "game")]),
    ("sample-08", &[NewDevice(LAGOS, OFFICE), Pay(70, "school"), Leave(500, "barred"), Leave(52_500, "broker")]),
    ("sample-09", &[NewDevice(SINGAPORE, PHONE), Pay(15, "taxi"), Pay(60, "market"), Verify(3100, "airline")]),
];

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Call(#[from] http_client::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Called once the gateway is up. Returns what the demo should print about the console.
pub(super) async fn start(server: &Server, public_url: &str) -> String {
    let ledger = &**server.ledger();
    let scenarios =
        SCENARIOS.map(|(user, steps)| Customer::new(ledger, public_url, user).run(steps));
    if let Err(error) = try_join_all(scenarios).await {
        tracing::warn!(%error, "the sample customers could not finish");
    }
    let analyst = Operator {
        name: "demo-analyst".to_owned(),
        role: Role::FraudAnalyst,
        ..Operator::owner()
    };
    let (token, secret) = Token::issue(analyst, "demo", DAY, Time::now());
    match ledger.write(move |tx| tx.save_admin_token(&token)).await {
        Ok(()) => format!(
            "Made-up customers have sent some traffic. Review it as an analyst, at\n{}/console/#/?token={secret}\n",
            server.admin_url
        ),
        Err(error) => format!(
            "The console is at {}/console/, but has no token: {error}\n",
            server.admin_url
        ),
    }
}

struct Customer<'a> {
    ledger: &'a Ledger,
    url: &'a str,
    user: &'static str,
    address: &'static str,
    agent: &'static str,
    cookies: BTreeMap<String, String>,
}

impl<'a> Customer<'a> {
    fn new(ledger: &'a Ledger, url: &'a str, user: &'static str) -> Self {
        Self {
            ledger,
            url,
            user,
            address: LONDON,
            agent: LAPTOP,
            cookies: BTreeMap::new(),
        }
    }

    async fn run(mut self, steps: &[Step]) -> Result<(), Error> {
        // A demo that keeps its state has run this scenario before.
        if self.code().await?.is_some() {
            return Ok(());
        }
        for &step in steps {
            match step {
                NewDevice(address, agent) => {
                    self.address = address;
                    self.agent = agent;
                    self.cookies = BTreeMap::new();
                    self.post(
                        "/login",
                        &format!("username={}&password={}", self.user, bank::PASSWORD),
                        None,
                    )
                    .await?;
                }
                Move(address) => self.address = address,
                Pay(amount, to)
                | Verify(amount, to)
                | Leave(amount, to)
                | Cancel(amount, to)
                | NotMe(amount, to)
                | Guess(amount, to) => {
                    let response = self
                        .post(
                            "/transfer",
                            &format!("amount={amount}&to_account={to}"),
                            None,
                        )
                        .await?;
                    if let Some(hold) = response
                        .headers()
                        .get("stepgate-hold")
                        .and_then(|id| id.to_str().ok())
                    {
                        self.respond(step, hold).await?;
                    }
                }
            }
        }
        Ok(())
    }

    async fn respond(&mut self, step: Step, hold: &str) -> Result<(), Error> {
        let [totp, cancel] =
            ["totp", "cancel"].map(|name| format!("/.stepgate/holds/{hold}/{name}"));
        match step {
            Verify(..) => {
                self.post(
                    &totp,
                    &format!("code={}", self.code().await?.unwrap_or_default()),
                    None,
                )
                .await?;
                self.post("/transfer", "", Some(hold)).await?;
            }
            Cancel(..) => _ = self.post(&cancel, "", None).await?,
            NotMe(..) => _ = self.post(&cancel, "not_me=true", None).await?,
            Guess(..) => {
                for guess in 1..=5 {
                    self.post(&totp, &format!("code=00000{guess}"), None)
                        .await?;
                }
            }
            NewDevice(..) | Move(_) | Pay(..) | Leave(..) => {}
        }
        Ok(())
    }

    /// What the customer's authenticator shows, once they have one.
    async fn code(&self) -> Result<Option<String>, StoreError> {
        let user = self.user;
        let factors = self
            .ledger
            .read(move |tx| tx.factors(policy::APP, user))
            .await?;
        Ok(factors
            .and_then(|factors| factors.totp)
            .map(|totp| totp.code(Time::now())))
    }

    async fn post(
        &mut self,
        path: &str,
        form: &str,
        release: Option<&str>,
    ) -> Result<Response<Bytes>, Error> {
        let cookies: Vec<_> = self
            .cookies
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let request = Request::post(format!("{}{path}", self.url))
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(USER_AGENT, self.agent)
            .header(COOKIE, cookies.join("; "))
            .header("x-forwarded-for", self.address);
        let request = release.into_iter().fold(request, |request, hold| {
            request.header("stepgate-hold", hold)
        });
        let response = http_client::call(request.body(form.to_owned().into()), TIMEOUT).await?;
        let lines = response.headers().get_all(SET_COOKIE).iter();
        let set = lines.filter_map(|line| line.to_str().ok()?.split(';').next()?.split_once('='));
        self.cookies
            .extend(set.map(|(name, value)| (name.to_owned(), value.to_owned())));
        Ok(response)
    }
}
