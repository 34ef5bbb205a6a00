//! The sections that set up step-up methods: `passkeys`, `providers` and `enrolment`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use webauthn_rs::{Webauthn, WebauthnBuilder};

use super::Origin;
use super::biometric;
use super::identity::secure_url;
use super::item::{Item, Section};
use crate::util::clock::Time;

/// Steps of a hold, which share their place in the URL with the methods.
const STEPS: [&str; 3] = ["cancel", "continue", "enrol"];

/// A way for someone to prove who they are. It is stored and shown by its name.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub(crate) enum AuthMethod {
    Passkey,
    Totp,
    Email,
    Recovery,
    /// A code from the operator, for adding a first factor.
    Invitation,
    /// Nothing but the session, while `enrolment` allows that.
    Password,
    /// An access token that its client has stepped up (RFC 9470).
    Token,
    /// An entry under `providers`: an identity provider or a biometric one.
    Provider(String),
}

impl AuthMethod {
    /// Every method that needs no entry under `providers`.
    pub(super) const BUILT_IN: [Self; 7] = [
        Self::Passkey,
        Self::Totp,
        Self::Email,
        Self::Recovery,
        Self::Invitation,
        Self::Password,
        Self::Token,
    ];

    pub(crate) fn named(name: &str) -> Self {
        let built_in = Self::BUILT_IN
            .into_iter()
            .find(|method| method.name() == name);
        built_in.unwrap_or_else(|| Self::Provider(name.to_owned()))
    }

    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Passkey => "passkey",
            Self::Totp => "totp",
            Self::Email => "email",
            Self::Recovery => "recovery",
            Self::Invitation => "invitation",
            Self::Password => "password",
            Self::Token => "token",
            Self::Provider(name) => name,
        }
    }

    /// Whether a tier's `verify` may name it. The gateway offers the others by itself.
    pub(super) fn can_be_listed(&self) -> bool {
        match self {
            Self::Passkey | Self::Totp | Self::Email | Self::Recovery | Self::Provider(_) => true,
            Self::Invitation | Self::Password | Self::Token => false,
        }
    }
}

impl From<String> for AuthMethod {
    fn from(name: String) -> Self {
        Self::named(&name)
    }
}

impl From<AuthMethod> for String {
    fn from(method: AuthMethod) -> Self {
        method.name().to_owned()
    }
}

#[derive(Debug)]
pub(crate) struct Passkeys {
    pub(crate) webauthn: Webauthn,
    pub(crate) rp_id: String,
    /// The public URLs at which they work.
    pub(crate) origins: Vec<String>,
}

/// An OpenID provider as a method.
pub(crate) struct Oidc {
    pub(crate) label: String,
    pub(crate) issuer: String,
    pub(crate) client_id: String,
    pub(crate) client_secret: Option<String>,
    pub(crate) scopes: String,
    pub(crate) user_claim: String,
    /// The values that count, best first. With none, any fresh sign-in does.
    pub(crate) acr: Vec<String>,
}

impl std::fmt::Debug for Oidc {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.issuer)
    }
}

#[derive(Debug)]
pub(crate) struct Enrolment {
    /// Until then, someone with no factor may add one with nothing but their session.
    pub(crate) on_password_until: Option<Time>,
    /// That holds also for names that the operator has not listed, which may be another
    /// spelling of an enrolled user's.
    pub(crate) unlisted_users: bool,
    pub(crate) by_email: ByEmail,
}

/// When a mailed code is enough to change factors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ByEmail {
    Always,
    FirstFactor,
    Never,
}

impl Passkeys {
    /// `None` where no public URL can have them: browsers want a name, not an address.
    pub(super) fn parse(top: &Section<'_>, origins: &[Origin], app: &str) -> Option<Self> {
        let given = top.nested("passkeys", &["rp_id"]).get("rp_id");
        let urls: Vec<_> = origins
            .iter()
            .filter_map(|origin| url::Url::parse(&origin.text).ok())
            .collect();
        let rp_id = match given {
            Some(item) => item.text()?.to_ascii_lowercase(),
            None => urls.iter().find_map(url::Url::domain)?.to_owned(),
        };
        let (covered, others): (Vec<_>, Vec<_>) = urls
            .iter()
            .partition(|url| WebauthnBuilder::new(&rp_id, url).is_ok());
        if let (Some(item), Some(other)) = (given, others.first()) {
            let help = "the `rp_id` has to be each public URL's host, or a domain above it";
            return item.error(
                format!("passkeys made for this name would not work at {other}"),
                help,
            );
        }
        let builder = WebauthnBuilder::new(&rp_id, covered.first()?)
            .ok()?
            .rp_name(app);
        let webauthn = covered
            .iter()
            .fold(builder, |builder, url| builder.append_allowed_origin(url))
            .build()
            .ok()?;
        Some(Self {
            webauthn,
            origins: covered
                .iter()
                .map(|url| url.origin().ascii_serialization())
                .collect(),
            rp_id,
        })
    }
}

pub(super) fn providers(
    top: &Section<'_>,
) -> (
    BTreeMap<String, Oidc>,
    BTreeMap<String, biometric::Provider>,
) {
    let mut identity_providers = BTreeMap::new();
    let mut biometrics = BTreeMap::new();
    for (name, item) in top.entries("providers") {
        let is_free =
            matches!(AuthMethod::named(name), AuthMethod::Provider(_)) && !STEPS.contains(&name);
        item.key().name();
        item.key().require(
            is_free,
            format!("the name `{name}` is the gateway's own"),
            "choose another name",
        );
        let is_oidc =
            |(key, value): (&str, Item<'_>)| key == "type" && value.literal() == Some("oidc");
        if item.is_map() && item.entries().into_iter().any(is_oidc) {
            identity_providers.extend(Oidc::parse(name, item).map(|oidc| (name.to_owned(), oidc)));
        } else {
            biometrics.extend(
                biometric::Provider::parse(item).map(|provider| (name.to_owned(), provider)),
            );
        }
    }
    (identity_providers, biometrics)
}

impl Oidc {
    fn parse(name: &str, item: Item<'_>) -> Option<Self> {
        let section = item.section(&[
            "type",
            "label",
            "issuer",
            "client_id",
            "client_secret",
            "scopes",
            "user_claim",
            "acr",
        ])?;
        let issuer = section.required("issuer", secure_url);
        let client_id = section.required("client_id", Item::text);
        let scopes = section.or("scopes", Vec::new(), |item| item.non_empty_list(Item::text));
        Some(Self {
            label: section.or("label", name.to_owned(), Item::text),
            client_secret: section.optional("client_secret", Item::text),
            scopes: scopes
                .iter()
                .filter(|scope| *scope != "openid")
                .fold("openid".to_owned(), |all, scope| all + " " + scope),
            user_claim: section.or("user_claim", "sub".to_owned(), Item::text),
            acr: section.or("acr", Vec::new(), acr),
            issuer: issuer?,
            client_id: client_id?,
        })
    }
}

/// These go into a header, separated by spaces.
pub(super) fn acr(item: Item<'_>) -> Option<Vec<String>> {
    let is_plain = |text: &str| {
        text.bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
    };
    item.non_empty_list(|item| {
        item.parse(|text| {
            is_plain(text)
                .then(|| text.to_owned())
                .ok_or("an `acr` value has no spaces or quotes")
        })
    })
}

impl Enrolment {
    pub(super) fn parse(top: &Section<'_>) -> Self {
        let section = top.nested(
            "enrolment",
            &["on_password_until", "unlisted_users", "by_email"],
        );
        let by_email = [
            ("always", ByEmail::Always),
            ("first_factor", ByEmail::FirstFactor),
            ("never", ByEmail::Never),
        ];
        Self {
            on_password_until: section.optional("on_password_until", |item| item.parse(str::parse)),
            unlisted_users: section.or("unlisted_users", false, Item::flag),
            by_email: section.or("by_email", ByEmail::Always, |item| item.choice(&by_email)),
        }
    }
}
