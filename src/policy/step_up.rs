//! The sections that say how a held request is verified and released.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Origin;
use super::biometric;
use super::item::{Item, Section};
use super::methods::{self, AuthMethod, Enrolment, Oidc, Passkeys};
use super::token::Signing;
use crate::util::clock::{DAY, MINUTE};
use crate::util::text::{parse_size, suggest};

/// No verification is fresh for longer, so no revocation has to be remembered for longer.
pub(crate) const MAX_FRESH_FOR: Duration = Duration::from_secs(30 * 86_400);

#[derive(Debug)]
pub(crate) struct Tier {
    pub(crate) name: String,
    pub(crate) score: i32,
    /// The best first.
    pub(crate) verify: Vec<AuthMethod>,
    /// How many different methods have to pass.
    pub(crate) require: usize,
    pub(crate) fresh_for: Duration,
    /// The `acr` values, best first, with which a token of the identity provider meets this tier.
    pub(crate) acr: Vec<String>,
    pub(crate) biometric: Option<biometric::Overrides>,
}

#[derive(Debug)]
pub(crate) struct StepUp {
    pub(crate) attempts: Attempts,
    pub(crate) hold: HoldSettings,
    pub(crate) signing: Signing,
    pub(crate) passkeys: Option<Passkeys>,
    pub(crate) enrolment: Enrolment,
    pub(crate) oidc: BTreeMap<String, Oidc>,
    pub(crate) biometrics: BTreeMap<String, biometric::Provider>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempts {
    pub(crate) max: u32,
    pub(crate) lockout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct HoldSettings {
    pub(crate) expires: Duration,
    pub(crate) review_expires: Duration,
    pub(crate) max_body: usize,
    pub(crate) max_per_user: usize,
    pub(crate) max_bytes_per_user: usize,
}

impl StepUp {
    pub(super) fn parse(top: &Section<'_>, origins: &[Origin], app: &str) -> Option<Self> {
        let (oidc, biometrics) = methods::providers(top);
        let attempts = top.nested("attempts", &["max", "lockout"]);
        let hold = top.nested(
            "hold",
            &[
                "expires",
                "review_expires",
                "max_body",
                "max_per_user",
                "max_bytes_per_user",
            ],
        );
        let max_body = hold.or("max_body", 8 << 20, |item| item.parse(parse_size));
        Some(Self {
            attempts: Attempts {
                max: attempts.or("max", 5, |item| item.number(1..=100)),
                lockout: attempts.or("lockout", MINUTE * 15, Item::period),
            },
            hold: HoldSettings {
                expires: hold.or("expires", MINUTE * 10, Item::period),
                review_expires: hold.or("review_expires", DAY, Item::period),
                max_per_user: hold.or("max_per_user", 20, |item| item.number(1..=1_000_000)),
                max_bytes_per_user: hold.or(
                    "max_bytes_per_user",
                    max_body.saturating_mul(4).max(32 << 20),
                    |item| item.parse(parse_size),
                ),
                max_body,
            },
            passkeys: Passkeys::parse(top, origins, app),
            enrolment: Enrolment::parse(top),
            oidc,
            biometrics,
            signing: Signing::parse(top)?,
        })
    }
}

/// The tiers by rising score.
pub(super) fn tiers(top: &Section<'_>) -> Vec<Tier> {
    let providers = top.entries("providers").into_iter().map(|(name, _)| name);
    let built_in = AuthMethod::BUILT_IN;
    let listable = built_in
        .iter()
        .filter(|method| method.can_be_listed())
        .map(AuthMethod::name);
    let methods: Vec<_> = listable.chain(providers).collect();
    let mut tiers: Vec<Tier> = Vec::new();
    for (_, item) in top.entries("tiers") {
        let Some(tier) = tier(item, &methods) else {
            continue;
        };
        if let Some(duplicate) = tiers.iter().find(|other| other.score == tier.score) {
            item.error::<()>(
                format!("the tier `{}` has the same score", duplicate.name),
                "give each tier a score of its own",
            );
        }
        tiers.push(tier);
    }
    tiers.sort_by_key(|tier| tier.score);
    tiers
}

fn tier(item: Item<'_>, methods: &[&str]) -> Option<Tier> {
    let name = item.key().name();
    let section = item.section(&[
        "score",
        "verify",
        "require",
        "fresh_for",
        "acr",
        "biometric",
    ])?;
    let method = |item: Item<'_>| {
        item.parse(|name| {
            methods
                .contains(&name)
                .then(|| AuthMethod::named(name))
                .ok_or_else(|| suggest(name, methods.iter().copied()))
        })
    };
    let score = section.required("score", |item| item.number(0..=100));
    let verify = section.required("verify", |item| item.non_empty_list(method));
    let listed = verify.as_ref().map_or(2, |all| {
        all.iter().collect::<std::collections::HashSet<_>>().len()
    });
    let fresh_for = section.or("fresh_for", Duration::ZERO, |item| {
        let time = item.duration()?;
        item.require(
            time <= MAX_FRESH_FOR,
            "this is too long to stay fresh",
            "the most is 30d",
        )
        .map(|()| time)
    });
    Some(Tier {
        require: section.or("require", 1, |item| item.number(1..=listed.min(2))),
        acr: section.or("acr", Vec::new(), methods::acr),
        biometric: section.optional("biometric", biometric::Overrides::parse),
        name: name?,
        score: score?,
        verify: verify?,
        fresh_for,
    })
}
