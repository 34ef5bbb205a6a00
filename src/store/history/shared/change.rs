//! Changing a profile in one round trip, whoever changed it last.
//!
//! The node works on the profile that it remembers, and offers the result. If that revision is still
//! the stored one, the script keeps the result. If not, it takes a lease and returns the profile. The
//! node then decides again, and gives the lease back with the result, without waiting for the answer.
//!
//! No clock is shared. A node that has seen the same lease for [`LEASE`] takes it over, which fences
//! out its holder. So a holder that was slow to decide waits to hear that its result was kept.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use super::RedisHistory;
use super::cache::CachedProfile;
use super::record::{self, Name, Revision, Token};
use crate::domain::risk::profile::Profile;
use crate::domain::risk::unfamiliar::Additions;
use crate::store::StoreError;
use crate::store::history::redis::{Answered, Client, Command, Reply, Script};
use crate::store::history::{KEEP, Key};

pub(super) const LEASE: Duration = Duration::from_millis(1500);
/// A lease no older than this leaves the result a second to get to Redis.
const YOUNG: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_millis(20);
const KEPT: Reply = Reply::Number(1);
/// In place of a guess. No revision has this length.
const NO_GUESS: &[u8] = b"?";

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("profile.lua")));
static NO_PROFILE: LazyLock<Vec<u8>> = LazyLock::new(|| Profile::default().encode());

type Change<'a> = &'a mut dyn FnMut(&mut Profile) -> bool;

/// The result of one call of a change, which counts only once Redis has it.
struct Draft {
    base: Revision,
    profile: Profile,
    /// Empty if nothing changed.
    value: Vec<u8>,
    additions: Additions,
}

/// A lease that this node may hold. It is given back when its caller fails or goes away.
struct ProfileLease<'a> {
    client: &'a Arc<Client>,
    name: &'a Name,
    token: Token,
    asked: Instant,
    may_be_held: bool,
}

impl RedisHistory {
    pub(super) async fn change(
        &self,
        key: Key,
        name: &Name,
        change: Change<'_>,
    ) -> Result<(), StoreError> {
        let lock = self.cache.lock_of(key);
        let cached = &mut *lock.lock().await;
        let mut pause = Duration::ZERO;
        loop {
            if let Some(Draft {
                base,
                profile,
                value,
                additions,
            }) = self.attempt(key, name, cached, change).await?
            {
                let revision = if value.is_empty() {
                    base
                } else {
                    record::revision(&value)
                };
                cached.last = Some((revision, profile));
                cached.blocker = None;
                self.population.add(&additions);
                return Ok(());
            }
            // The first retry is immediate, since a lease is usually released within a round trip.
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            pause = (pause + pause / 2 + Duration::from_micros(500)).min(MAX_PAUSE);
        }
    }

    /// Returns `None` if another node holds the lease, or has taken it over.
    async fn attempt(
        &self,
        key: Key,
        name: &Name,
        cached: &mut CachedProfile,
        change: Change<'_>,
    ) -> Result<Option<Draft>, StoreError> {
        let seen = cached.last.as_ref().map(|(revision, _)| revision.clone());
        let last = if cached.is_contested {
            None
        } else {
            cached.last.take()
        };
        let guess = last
            .map(|(base, profile)| self.draft(key, base, profile, change))
            .transpose()?;
        let asked = Instant::now();
        let mut lease = ProfileLease {
            client: &self.client,
            name,
            token: record::unique(),
            asked,
            may_be_held: true,
        };
        let expired = cached
            .blocker
            .filter(|(_, since)| asked.duration_since(*since) >= LEASE);
        let Answered {
            reply,
            was_repeated,
        } = lease
            .take(guess.as_ref(), expired.map(|(token, _)| token))
            .await?;
        if reply == KEPT {
            return Ok(guess);
        }
        if was_repeated && guess.is_some_and(|guess| !guess.value.is_empty()) {
            // Our write may have been applied before the other node's, and a retry would count it
            // twice.
            return Err(StoreError::Unavailable(
                "the connection to Redis broke during a change".into(),
            ));
        }
        let Reply::Bytes(value) = reply else {
            let [Reply::Bytes(holder)] = reply.items() else {
                return Err(unexpected());
            };
            let holder = crate::util::crypto::first(holder);
            if cached.blocker.is_none_or(|(known, _)| known != holder) {
                cached.blocker = Some((holder, Instant::now()));
            }
            return Ok(None);
        };
        let base = record::revision(&value);
        cached.is_contested = seen.is_some_and(|seen| seen != base);
        let profile = self
            .records
            .open(key, value)?
            .as_deref()
            .map(Profile::decode)
            .transpose()?;
        let draft = self.draft(key, base, profile.unwrap_or_default(), change)?;
        let is_kept = lease.give(&draft).await?;
        Ok(is_kept.then_some(draft))
    }

    fn draft(
        &self,
        key: Key,
        base: Revision,
        mut profile: Profile,
        change: Change<'_>,
    ) -> Result<Draft, StoreError> {
        let (is_changed, additions) = Additions::defer(|| change(&mut profile));
        let value = match is_changed.then(|| profile.encode()) {
            Some(bytes) if bytes != *NO_PROFILE => self.records.seal(key, &bytes)?,
            Some(_) if !base.is_empty() => record::BLANK.to_vec(),
            _ => Vec::new(),
        };
        Ok(Draft {
            base,
            profile,
            value,
            additions,
        })
    }
}

impl ProfileLease<'_> {
    fn command(&self, step: &str, value: &[u8]) -> Command {
        Command::script(&SCRIPT, self.name, value.len())
            .arg(step)
            .arg(self.token)
            .arg(value)
            .number(KEEP.as_secs())
    }

    async fn take(
        &mut self,
        guess: Option<&Draft>,
        expired: Option<Token>,
    ) -> Result<Answered, StoreError> {
        let (base, value) = guess.map_or((NO_GUESS, &[][..]), |guess| (&guess.base, &guess.value));
        let command = self
            .command("take", value)
            .arg(base)
            .arg(expired.as_ref().map_or(NO_GUESS, |token| token));
        let answered = self.client.call(&command).await?;
        self.may_be_held = matches!(answered.reply, Reply::Bytes(_));
        Ok(answered)
    }

    /// Releases the lease with the draft, and returns whether Redis keeps the draft.
    async fn give(&mut self, draft: &Draft) -> Result<bool, StoreError> {
        let command = self.command("give", &draft.value);
        let is_change = !draft.value.is_empty();
        // An erasure always waits for Redis, so that it is reported as done only once it is.
        let may_go_on =
            !is_change || (self.asked.elapsed() < YOUNG && draft.value != record::BLANK);
        if may_go_on && let Some(answer) = self.client.post(&command) {
            self.may_be_held = false;
            let client = Arc::clone(self.client);
            tokio::task::spawn_local(async move {
                let reply = match answer.get().await {
                    Ok(reply) => Ok(reply),
                    Err(_) => Box::pin(client.run(&command)).await,
                };
                if is_change && !reply.as_ref().is_ok_and(|reply| *reply == KEPT) {
                    let cause = reply
                        .err()
                        .map_or("its lease was gone".to_owned(), |error| error.to_string());
                    tracing::warn!("a request may be missing from its user's history: {cause}");
                }
            });
            return Ok(true);
        }
        let Answered {
            reply,
            was_repeated,
        } = Box::pin(self.client.call(&command)).await?;
        self.may_be_held = false;
        match reply {
            Reply::Number(0) if is_change && was_repeated => Err(StoreError::Timeout),
            Reply::Number(kept) => Ok(kept == 1 || !is_change),
            _ => Err(unexpected()),
        }
    }
}

impl Drop for ProfileLease<'_> {
    fn drop(&mut self) {
        if self.may_be_held {
            self.client.post(&self.command("give", &[]));
        }
    }
}

pub(super) fn unexpected() -> StoreError {
    StoreError::Damaged("Redis gave an answer of the wrong kind".into())
}
