//! Which methods a person can use.

use super::factors::Factors;
use super::{Verifier, oidc};
use crate::domain::hold::{Hold, Kind, Subject};
use crate::policy::methods::ByEmail;
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;

impl Verifier {
    /// Sets the methods that the hold's owner can use now, and gives their factors if they have a record.
    pub(crate) fn offer(&self, tx: &mut Tx<'_>, hold: &mut Hold) -> Result<Option<Factors>, StoreError> {
        let factors = tx.factors(&hold.about.app, &hold.about.user)?;
        hold.methods = self.usable(&hold.about, factors.as_ref(), tx.now);
        Ok(factors)
    }

    fn usable(&self, about: &Subject, listed: Option<&Factors>, now: Time) -> Vec<String> {
        let (step_up, none) = (&self.app.step_up, Factors::default());
        let (factors, enrolment) = (listed.unwrap_or(&none), &step_up.enrolment);
        // What an anonymous hold offers must not show whether its user exists.
        let has = |factor: bool| factor || about.kind == Kind::Anonymous;
        let email_counts = about.kind != Kind::Account
            || enrolment.by_email == ByEmail::Always
            || (enrolment.by_email == ByEmail::FirstFactor && !factors.is_enrolled());
        let is_usable = |method: &&String| match method.as_str() {
            "passkey" => {
                has(!factors.passkeys.is_empty())
                    && step_up.passkeys.as_ref().is_some_and(|it| it.origins.contains(&about.origin))
            }
            "totp" => has(factors.totp.is_some()),
            "email" => has(factors.email.is_some()) && self.has_mail && email_counts,
            "recovery" => has(!factors.recovery.is_empty()),
            "invitation" => factors.invitation.is_some_and(|(_, lapses)| lapses > now),
            "password" => {
                let is_open = enrolment.on_password_until.is_some_and(|end| now < end);
                is_open && !factors.is_enrolled() && (listed.is_some() || enrolment.unlisted_users)
            }
            name if name == oidc::TOKEN || step_up.oidc.contains_key(name) => true,
            // Liveness alone shows that somebody is there, which a password thief is too.
            name if about.kind == Kind::Account && !factors.provider_ids.contains_key(name) => false,
            // Starting a check would show a stranger who is enrolled, and each one costs money.
            _ if about.kind == Kind::Anonymous => false,
            name => step_up.biometrics.get(name).is_some_and(|it| it.is_usable(name, factors)),
        };
        about.verify.iter().filter(is_usable).cloned().collect()
    }

    /// What it takes for the user of `about` to change their factors: a hold of its own.
    ///
    /// Where a tier asks for two methods, so does this, or one stolen factor could add a second.
    pub(crate) fn account_subject(&self, tx: &mut Tx<'_>, about: &Subject) -> Result<Option<Subject>, StoreError> {
        let tiers = &self.app.tiers;
        let mut verify: Vec<String> = ["invitation", "password", "passkey", "totp"].map(str::to_owned).into();
        for method in tiers.iter().flat_map(|tier| &tier.verify).map(String::as_str).chain(["email", "recovery"]) {
            if verify.iter().all(|known| known != method) {
                verify.push(method.to_owned());
            }
        }
        let Subject { app, user, session, device, origin, address, place, agent, .. } = about.clone();
        let mut account = Subject {
            kind: Kind::Account,
            app,
            user,
            session,
            device,
            origin,
            address,
            place,
            agent,
            verify,
            ..Subject::default()
        };
        let usable = self.usable(&account, tx.factors(&account.app, &account.user)?.as_ref(), tx.now);
        let is_granted = usable.iter().any(|method| method == "invitation" || method == "password");
        account.require =
            if is_granted { 1 } else { tiers.iter().map(|tier| tier.require).fold(1, usize::max).min(usable.len()) };
        account.action = "account".to_owned();
        account.description = "Change how you confirm it's you".to_owned();
        account.policy = self.app.version.clone();
        account.decision = crate::store::decision_log::record::DecisionId::new(tx.now).text();
        Ok((!usable.is_empty()).then_some(account))
    }
}
