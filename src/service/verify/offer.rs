//! Which methods a person can use.

use super::Verifier;
use crate::domain::factors::Factors;
use crate::domain::hold::{Hold, Kind, Subject};
use crate::policy::methods::{AuthMethod, ByEmail};
use crate::store::decision_log::record::DecisionId;
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;

impl Verifier {
    /// Sets the methods that the hold's owner can use now, and gives their factors if they have a record.
    pub(crate) fn offer(
        &self,
        tx: &mut Tx<'_>,
        hold: &mut Hold,
    ) -> Result<Option<Factors>, StoreError> {
        let factors = tx.factors(&hold.about.app, &hold.about.user)?;
        hold.methods = self.usable(&hold.about, factors.as_ref(), tx.now);
        Ok(factors)
    }

    fn usable(&self, about: &Subject, stored: Option<&Factors>, now: Time) -> Vec<AuthMethod> {
        about
            .verify
            .iter()
            .filter(|method| self.is_usable(method, about, stored, now))
            .cloned()
            .collect()
    }

    fn is_usable(
        &self,
        method: &AuthMethod,
        about: &Subject,
        stored: Option<&Factors>,
        now: Time,
    ) -> bool {
        let step_up = &self.app.step_up;
        let enrolment = &step_up.enrolment;
        let none = Factors::default();
        let factors = stored.unwrap_or(&none);
        // What an anonymous hold offers must not show whether its user exists.
        let has = |factor: bool| factor || about.kind == Kind::Anonymous;
        match method {
            AuthMethod::Passkey => {
                let passkeys = step_up.passkeys.as_ref();
                let works_here =
                    passkeys.is_some_and(|passkeys| passkeys.origins.contains(&about.origin));
                has(!factors.passkeys.is_empty()) && works_here
            }
            AuthMethod::Totp => has(factors.totp.is_some()),
            AuthMethod::Email => {
                let counts = about.kind != Kind::Account
                    || enrolment.by_email == ByEmail::Always
                    || (enrolment.by_email == ByEmail::FirstFactor && !factors.is_enrolled());
                has(factors.email.is_some()) && self.has_mail && counts
            }
            AuthMethod::Recovery => has(!factors.recovery.is_empty()),
            AuthMethod::Invitation => factors.invitation.is_some_and(|(_, expires)| expires > now),
            AuthMethod::Password => {
                let is_open = enrolment.on_password_until.is_some_and(|end| now < end);
                is_open && !factors.is_enrolled() && (stored.is_some() || enrolment.unlisted_users)
            }
            AuthMethod::Token => true,
            AuthMethod::Provider(name) if step_up.oidc.contains_key(name) => true,
            // Liveness alone shows that somebody is there, which a password thief is too.
            AuthMethod::Provider(name)
                if about.kind == Kind::Account && !factors.provider_ids.contains_key(name) =>
            {
                false
            }
            // Starting a check would show an unauthenticated caller who is enrolled, and each one costs money.
            AuthMethod::Provider(_) if about.kind == Kind::Anonymous => false,
            AuthMethod::Provider(name) => step_up
                .biometrics
                .get(name)
                .is_some_and(|provider| provider.is_usable(name, factors)),
        }
    }

    /// What it takes for the user of `about` to change their factors: a hold of its own.
    ///
    /// Where a tier asks for two methods, so does this, or one stolen factor could add a second.
    pub(crate) fn account_subject(
        &self,
        tx: &mut Tx<'_>,
        about: &Subject,
    ) -> Result<Option<Subject>, StoreError> {
        let tiers = &self.app.tiers;
        let mut verify = vec![
            AuthMethod::Invitation,
            AuthMethod::Password,
            AuthMethod::Passkey,
            AuthMethod::Totp,
        ];
        let listed = tiers.iter().flat_map(|tier| &tier.verify).cloned();
        for method in listed.chain([AuthMethod::Email, AuthMethod::Recovery]) {
            if !verify.contains(&method) {
                verify.push(method);
            }
        }
        let Subject {
            app,
            user,
            session,
            device,
            origin,
            app_path,
            address,
            place,
            agent,
            ..
        } = about.clone();
        let mut account = Subject {
            kind: Kind::Account,
            app,
            user,
            session,
            device,
            origin,
            app_path,
            address,
            place,
            agent,
            verify,
            ..Subject::default()
        };
        let usable = self.usable(
            &account,
            tx.factors(&account.app, &account.user)?.as_ref(),
            tx.now,
        );
        let is_granted = usable
            .iter()
            .any(|method| matches!(method, AuthMethod::Invitation | AuthMethod::Password));
        account.require = if is_granted {
            1
        } else {
            tiers
                .iter()
                .map(|tier| tier.require)
                .fold(1, usize::max)
                .min(usable.len())
        };
        account.action = "account".to_owned();
        account.description = "Change how you confirm it's you".to_owned();
        account.policy = self.app.version.clone();
        account.decision = DecisionId::new(tx.now).text();
        Ok((!usable.is_empty()).then_some(account))
    }
}
