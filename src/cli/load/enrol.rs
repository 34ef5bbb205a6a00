//! Lends the test users a TOTP secret for one run, and touches nobody who has factors of their own.

use futures_util::{TryStreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::cli::CommandError;
use crate::cli::client::Client;
use crate::cli::load_test::user::TestUser;

/// A provider id that comes and goes with the lent secret. By it, a run knows a secret that a
/// killed run left behind from a person's own.
const MARKER: &str = "stepgate-load";
const CONCURRENT_CHECKS: usize = 8;
/// An import keeps other writes waiting, so each is small.
const BATCH: usize = 1000;

pub(super) struct Enrolled {
    client: Client,
    app: String,
    names: Vec<String>,
}

/// What the admin API says of a user.
#[derive(Deserialize)]
struct UserSummary {
    email: Option<String>,
    totp: bool,
    passkeys: Vec<String>,
    recovery_codes: u64,
    invited_until: Option<String>,
    providers: Vec<String>,
}

impl UserSummary {
    fn may_be_a_person(&self) -> bool {
        let is_lent = self.providers == [MARKER];
        let has_factor = !self.passkeys.is_empty() || self.recovery_codes > 0;
        let can_be_reached = self.email.is_some() || self.invited_until.is_some();
        has_factor || can_be_reached || (!is_lent && (self.totp || !self.providers.is_empty()))
    }
}

impl Enrolled {
    /// Changes nothing unless every one of them may be changed.
    pub(super) async fn new(
        client: Client,
        app: Option<&String>,
        users: &[TestUser],
    ) -> Result<Self, CommandError> {
        let names = users.iter().map(|user| user.name.clone()).collect();
        let enrolled = Self {
            app: client.app(app).await?,
            client,
            names,
        };
        let names = stream::iter(enrolled.names.iter().map(Ok));
        names
            .try_for_each_concurrent(CONCURRENT_CHECKS, |name| enrolled.check(name))
            .await?;
        let with_secret = |user: &TestUser| entry(&user.name, Some(user.totp.base32()));
        enrolled
            .import(users.iter().map(with_secret).collect())
            .await?;
        Ok(enrolled)
    }

    pub(super) async fn remove(self) -> Result<(), CommandError> {
        let removed = self
            .import(self.names.iter().map(|name| entry(name, None)).collect())
            .await;
        removed.map_err(|cause| {
            CommandError::Failed(format!(
                "the test users still have their TOTP secrets: {cause}"
            ))
        })
    }

    async fn check(&self, name: &str) -> Result<(), CommandError> {
        let known = match self
            .client
            .get(&["apps", &self.app, "users", name], &[])
            .await
        {
            Err(CommandError::NotFound(_)) => return Ok(()),
            known => serde_json::from_value::<UserSummary>(known?),
        };
        match known.is_ok_and(|known| !known.may_be_a_person()) {
            true => Ok(()),
            false => Err(CommandError::Conflict(format!(
                "`{name}` has a factor, an address or an invitation, and may be a real user; nothing was changed \
                 or sent, so choose other test users"
            ))),
        }
    }

    async fn import(&self, entries: Vec<Value>) -> Result<(), CommandError> {
        for users in entries.chunks(BATCH) {
            self.client
                .send(
                    "POST",
                    &["apps", &self.app, "import"],
                    &json!({"users": users}),
                )
                .await?;
        }
        Ok(())
    }
}

/// With no secret, the entry removes both the secret and the marker.
fn entry(name: &str, secret: Option<String>) -> Value {
    json!({"user": name, "provider_ids": {MARKER: secret.as_ref().map(|_| "test user")}, "totp_secret": secret})
}
