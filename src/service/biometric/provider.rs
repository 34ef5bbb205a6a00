//! The checks of one app at one provider, from their start to their result.

use std::sync::Arc;

use bytes::Bytes;
use tokio::task::{JoinHandle, spawn_local};

use super::{BiometricError, Biometrics};
use crate::domain::biometric::check::{Check, CheckStage, FIRST_POLL};
use crate::domain::biometric::decide::Decision;
use crate::domain::biometric::evidence::Finding;
use crate::domain::hold::{Hold, Kind};
use crate::domain::risk::FailedAttempt;
use crate::domain::risk::profile::Profile;
use crate::policy::App;
use crate::policy::biometric::Provider;
use crate::providers::biometric::{Client, Reply, SessionParams, Started};
use crate::service::notify;
use crate::service::verify::Verifier;
use crate::service::verify::biometric::CheckResult;
use crate::store::StoreError;
use crate::store::history::Key;
use crate::util::clock::Time;

#[derive(Clone)]
pub(crate) struct ProviderService {
    pub(super) shared: Arc<Biometrics>,
    pub(super) app: Arc<App>,
    pub(crate) name: String,
    pub(crate) provider: Provider,
}

impl ProviderService {
    /// Returns the check that is waiting for this hold's owner, and starts one if there is none.
    pub(crate) async fn start(
        &self,
        hold: &Hold,
        is_enrolment: bool,
    ) -> Result<Check, BiometricError> {
        let this = self.clone();
        let hold_id = hold.id.clone();
        let opened = self.shared.ledger.write(move |tx| {
            let check = this.verifier().open_check(
                tx,
                &hold_id,
                &this.name,
                &this.provider,
                is_enrolment,
            )?;
            if check.launch.is_none() {
                this.count_call(tx)?;
            }
            Ok::<_, BiometricError>(check)
        });
        let check = opened.await?;
        if check.launch.is_some() {
            return Ok(check);
        }
        let Some(Started { session, launch }) = self.start_at_vendor(&check, hold).await else {
            self.abandon(check.id).await?;
            return Err(BiometricError::Unavailable);
        };
        let this = self.clone();
        let launched = self.shared.ledger.write(move |tx| {
            let was_early = session
                .as_deref()
                .is_some_and(|session| this.shared.early_sessions.contains(session));
            this.verifier()
                .launch_check(tx, &check.id, session, launch, was_early)
        });
        launched.await?.ok_or(BiometricError::Unavailable)
    }

    async fn start_at_vendor(&self, check: &Check, hold: &Hold) -> Option<Started> {
        let about = &hold.about;
        let pseudonym = self.shared.ledger.vault.tag(
            "provider user",
            &[about.app.as_bytes(), about.user.as_bytes()],
        );
        let params = SessionParams {
            about,
            pseudonym: hex::encode(pseudonym),
            return_url: format!(
                "{}/.stepgate/providers/{}/back/{}",
                about.public_url(),
                self.name,
                check.id
            ),
            webhook_url: format!("{}/.stepgate/webhooks/{}", about.public_url(), self.name),
        };
        let reply = self.client().start(check, &params).await;
        self.handle_reply(reply).await
    }

    /// Sends the one capture of a hold's waiting check to the vendor, and applies the result.
    pub(crate) async fn relay(
        self,
        hold: Hold,
        media: String,
        capture: Bytes,
    ) -> Result<CheckResult, BiometricError> {
        let this = self.clone();
        // A malformed capture fails the transaction, and so leaves the challenge unused.
        let claimed = self.shared.ledger.write(move |tx| {
            let check = this.verifier().claim_check(tx, &hold.id, &this.name)?;
            let request = this
                .client()
                .capture_request(&check, &hold.about, &media, &capture);
            Ok::<_, BiometricError>((check, request.map_err(BiometricError::Malformed)?))
        });
        let (check, request) = claimed.await?;
        let reply = self.client().relay(&check, request).await;
        let Some(finding) = self.handle_reply(reply).await else {
            self.abandon(check.id).await?;
            return Err(BiometricError::Unavailable);
        };
        self.settle(check.id, finding)
            .await?
            .ok_or(BiometricError::NotStarted)
    }

    /// The person is back from the vendor's page. That proves nothing, but it is a good time to
    /// fetch the result.
    pub(crate) async fn handle_return(&self, id: &str) -> Result<Option<Check>, StoreError> {
        let this = self.clone();
        let id = id.to_owned();
        let found = self.shared.ledger.write(move |tx| {
            let Some(mut check) = tx.check(&id)?.filter(|check| this.owns(check)) else {
                return Ok(None);
            };
            let is_new = check.stage == CheckStage::Open && check.is_new_notification(b"back");
            if is_new {
                this.record_notification(tx, &mut check, b"back")?;
            }
            Ok::<_, StoreError>(Some((check, is_new)))
        });
        let Some((check, is_new)) = found.await? else {
            return Ok(None);
        };
        if is_new {
            self.refresh_with_timeout(check.clone()).await;
        }
        Ok(Some(check))
    }

    /// Fetches the result of a hosted check, on a task that outlives whoever prompted it.
    pub(super) fn spawn_refresh(&self, check: Check) -> JoinHandle<()> {
        let this = self.clone();
        spawn_local(async move {
            if let Err(error) = this.refresh(check).await {
                tracing::warn!(%error, "cannot store the result of a biometric check");
            }
        })
    }

    /// Waits for the result, but not for a slow vendor.
    pub(super) async fn refresh_with_timeout(&self, check: Check) {
        let _ = tokio::time::timeout(FIRST_POLL, self.spawn_refresh(check)).await;
    }

    async fn refresh(&self, check: Check) -> Result<(), StoreError> {
        let Some(session) = &check.session else {
            return Ok(());
        };
        if !self.provider.vendor.is_hosted() {
            return Ok(());
        }
        let reply = self.client().fetch(&check, session).await;
        let fetched = self.handle_reply(reply).await;
        let from_callback = check.callback.clone().filter(|(about, _)| about == session);
        // Where a callback and the fetch differ, the one that does not pass counts.
        let finding = match from_callback {
            Some((_, finding)) if fetched.is_none() || !check.is_passed_by(&finding) => {
                Some(finding)
            }
            _ => fetched,
        };
        if let Some(finding) = finding {
            self.settle(check.id, finding).await?;
        }
        Ok(())
    }

    /// `None` if the check had already been settled.
    async fn settle(
        &self,
        id: String,
        finding: Finding,
    ) -> Result<Option<CheckResult>, StoreError> {
        let verifier = self.verifier();
        let provider = self.provider.clone();
        let result = self
            .shared
            .ledger
            .write(move |tx| verifier.settle_check(tx, &id, &provider, &finding))
            .await?;
        if let Some(result) = &result {
            self.follow_up(result).await;
        }
        Ok(result)
    }

    /// What a result means outside the ledger: a mail, or an entry in the user's history.
    async fn follow_up(&self, result: &CheckResult) {
        let about = &result.hold.about;
        if let Some(factors) = &result.enrolled {
            notify::factors_changed(
                self.shared.mailer.as_ref(),
                &self.app,
                &about.user,
                factors,
                "change-face-added",
            );
        }
        let has_failed = matches!(result.decision, Decision::Fail(_) | Decision::Exhausted(_));
        if about.kind == Kind::Anonymous || !(has_failed || result.emulator.is_some()) {
            return;
        }
        let update = |profile: &mut Profile| {
            if has_failed {
                profile.note_failure(&self.app, FailedAttempt::StepUp, Time::now());
            }
            if let Some(flag) = &result.emulator {
                profile.note_emulator(about.device.0, flag, Time::now());
            }
        };
        if let Err(error) = self
            .shared
            .history
            .update(Key::of(&about.app, &about.user), update)
            .await
        {
            tracing::warn!(%error, "cannot add a biometric check to its user's history");
        }
    }

    async fn abandon(&self, id: String) -> Result<(), StoreError> {
        let verifier = self.verifier();
        self.shared
            .ledger
            .write(move |tx| verifier.abandon_check(tx, &id))
            .await
    }

    /// Backs off if the vendor has asked for that, and returns what the call gave.
    async fn handle_reply<T>(&self, reply: Reply<T>) -> Option<T> {
        if let Some(wait) = reply.retry_after {
            self.back_off(wait).await;
        }
        reply.value
    }

    pub(super) fn owns(&self, check: &Check) -> bool {
        check.app == self.app.name && check.provider == self.name
    }

    fn client(&self) -> Client<'_> {
        Client {
            app: &self.app.name,
            name: &self.name,
            provider: &self.provider,
            metrics: &self.shared.metrics,
        }
    }

    fn verifier(&self) -> Verifier {
        Verifier::new(
            &self.app,
            &self.shared.metrics,
            self.shared.mailer.is_some(),
        )
    }
}
