//! The `token` section.

use jsonwebtoken::Algorithm;

use super::item::Section;

const MIN_SECRET_LEN: usize = 32;

/// How an app's tokens are signed.
pub(crate) enum Signing {
    EdDsa,
    Es256,
    Hs256(String),
}

impl std::fmt::Debug for Signing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.algorithm().fmt(f)
    }
}

impl Signing {
    pub(super) fn parse(top: &Section<'_>) -> Option<Self> {
        let section = top.nested("token", &["algorithm", "secret"]);
        let algorithms = [
            ("EdDSA", Algorithm::EdDSA),
            ("ES256", Algorithm::ES256),
            ("HS256", Algorithm::HS256),
        ];
        let algorithm = section.or("algorithm", Algorithm::EdDSA, |item| {
            item.choice(&algorithms)
        });
        if algorithm == Algorithm::HS256 {
            let item = section.required_item("secret")?;
            let secret = item.text()?;
            item.require(
                secret.len() >= MIN_SECRET_LEN,
                "this secret is too short for HS256",
                "use at least 32 random bytes",
            )?;
            return Some(Self::Hs256(secret));
        }
        if let Some(item) = section.get("secret") {
            return item.key().error(
                "only HS256 takes a secret",
                "the gateway makes its own key pairs",
            );
        }
        Some(if algorithm == Algorithm::ES256 {
            Self::Es256
        } else {
            Self::EdDsa
        })
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        match self {
            Self::EdDsa => Algorithm::EdDSA,
            Self::Es256 => Algorithm::ES256,
            Self::Hs256(_) => Algorithm::HS256,
        }
    }
}
