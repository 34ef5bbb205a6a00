//! Where an app's cookie came from, and the cookie of our own that vouches for that.
//!
//! What an app issues in answer to some credentials belongs to whoever they belong to. A voucher
//! lists those credentials without saying whose they are, so making one needs no store.

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use super::vault::Vault;
use crate::inspect::cookie;
use crate::inspect::split;
use crate::util::crypto;

const FORMAT: u8 = 1;
const PREFIX: &str = "stepgate_for_";
const MAX_ANCESTORS: usize = 8;

type Hash = [u8; 16];

/// Something that may have decided whose a cookie is. The order of the variants is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Ancestor {
    /// A credential, by its hash.
    Secret(Hash),
    /// A cookie that was issued to a visitor with no credentials. It is nobody's until a sign-in
    /// binds it.
    Anonymous(Hash),
    /// A user whom a request could have signed in, as typed.
    Name(String),
    /// A request that could have signed in anybody.
    Unknown,
}

/// The first ancestors of a cookie, however often it has been replaced since.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lineage(SmallVec<[Ancestor; 1]>);

impl Lineage {
    /// For a credential that the gateway did not see descend from another.
    pub(crate) fn own(hash: Hash) -> Self {
        Self(smallvec![Ancestor::Secret(hash)])
    }

    /// For the cookie `hash`, issued in answer to a request that had these.
    pub(crate) fn of(hash: Hash, ancestors: &[Ancestor]) -> Self {
        let has_secret = ancestors.iter().any(|it| matches!(it, Ancestor::Secret(_)));
        let mut lineage = Self::default();
        if ancestors.iter().all(|it| it.hash().is_none()) {
            lineage.0.push(Ancestor::Anonymous(hash));
        }
        for ancestor in ancestors {
            lineage.add(match ancestor {
                // The app may have signed that session in unseen, and preferred it to the rest.
                Ancestor::Anonymous(hash) if has_secret => Ancestor::Secret(*hash),
                other => other.clone(),
            });
        }
        lineage
    }

    fn add(&mut self, ancestor: Ancestor) {
        let ancestor = match self.0.len() {
            _ if self.0.contains(&ancestor) => return,
            ..MAX_ANCESTORS => ancestor,
            _ if self.0.contains(&Ancestor::Unknown) => return,
            _ => Ancestor::Unknown,
        };
        self.0.push(ancestor);
    }

    pub(crate) fn ancestors(&self) -> &[Ancestor] {
        &self.0
    }

    pub(crate) fn hashes(&self) -> impl Iterator<Item = Hash> {
        self.0.iter().filter_map(Ancestor::hash)
    }

    /// The oldest credential, which stays the same for a whole session.
    pub(crate) fn root(&self) -> Option<Hash> {
        self.hashes().next()
    }

    /// Whether no credential had a part in it.
    pub(crate) fn is_anonymous(&self) -> bool {
        let is_harmless = |it: &Ancestor| matches!(it, Ancestor::Anonymous(_) | Ancestor::Name(_));
        self.0.iter().all(is_harmless)
    }
}

impl Ancestor {
    fn hash(&self) -> Option<Hash> {
        match self {
            Self::Secret(hash) | Self::Anonymous(hash) => Some(*hash),
            Self::Name(_) | Self::Unknown => None,
        }
    }
}

/// The payload of a voucher.
#[derive(Serialize, Deserialize)]
pub(crate) struct Voucher {
    pub(crate) cookie: Hash,
    /// The value that it replaced, which another tab may still send.
    pub(crate) replaced: Option<Hash>,
    pub(crate) lineage: Lineage,
}

impl Voucher {
    /// Each of an app's cookies has its own, so that parallel answers cannot undo each other's.
    pub(crate) fn name(app: &str, cookie: &[u8]) -> String {
        let id = crypto::stable_hash(&[app.as_bytes(), cookie]);
        format!("{PREFIX}{:08x}", id as u32)
    }

    pub(crate) fn text(&self, vault: &Vault) -> String {
        let payload = postcard::to_extend(self, vec![FORMAT]).unwrap_or_default();
        vault.stamp("voucher", &[], &payload)
    }
}

/// The gateway's own cookies in a request, as `name=value;` for each.
#[derive(Clone, Copy, Default)]
pub(crate) struct Vouchers<'a>(pub(crate) &'a [u8]);

impl<'a> Vouchers<'a> {
    /// The lineage of the cookie `hash`, if the voucher of this name is for it.
    pub(crate) fn lineage(self, vault: &Vault, name: &str, hash: Hash) -> Option<Lineage> {
        self.texts(name).find_map(|text| {
            let payload = vault.unstamp("voucher", &[], text)?;
            let voucher: Voucher = postcard::from_bytes(payload.strip_prefix(&[FORMAT])?).ok()?;
            (voucher.cookie == hash || voucher.replaced == Some(hash)).then_some(voucher.lineage)
        })
    }

    pub(crate) fn has(self, name: &str) -> bool {
        self.texts(name).next().is_some()
    }

    fn texts(self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let pairs = split(self.0, b';').map(cookie::split_pair);
        pairs
            .filter(move |(own, _)| own.ends_with(name.as_bytes()))
            .map(|(_, text)| text)
            .take(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_voucher_counts_for_its_own_cookie_and_the_one_before() {
        let [vault, other] = [[1; 32], [2; 32]].map(|root| Vault::new(&root).unwrap());
        let voucher = Voucher {
            cookie: [3; 16],
            replaced: Some([2; 16]),
            lineage: Lineage::own([1; 16]),
        };
        let line = format!("a=1;__Host-v={};", voucher.text(&vault));
        let read = |vault, byte| Vouchers(line.as_bytes()).lineage(vault, "v", [byte; 16]);
        assert_eq!(
            [1, 2, 3, 4].map(|byte| read(&vault, byte).is_some()),
            [false, true, true, false]
        );
        assert_eq!(read(&other, 3), None);
    }

    #[test]
    fn ancestors_that_do_not_fit_make_the_owner_unknown() {
        let many: Vec<_> = (0..20).map(|byte| Ancestor::Secret([byte; 16])).collect();
        let lineage = Lineage::of([99; 16], &many);
        assert_eq!(lineage.ancestors().len(), MAX_ANCESTORS + 1);
        assert_eq!(lineage.ancestors().last(), Some(&Ancestor::Unknown));
    }
}
