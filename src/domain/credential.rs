//! The kinds of credential by which a request names its user.

use serde::{Deserialize, Serialize};

use crate::policy::identity::CredentialKind;

/// A set of kinds. It is stored as the list of their names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<String>", into = "Vec<String>")]
pub(crate) struct CredentialKinds(u8);

impl CredentialKinds {
    pub(crate) fn add(&mut self, kind: CredentialKind) {
        self.0 |= 1 << kind as u8;
    }

    pub(crate) fn has(self, kind: CredentialKind) -> bool {
        self.0 & (1 << kind as u8) != 0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0 == 0
    }

    pub(crate) fn names(self) -> impl Iterator<Item = &'static str> {
        let all = CredentialKind::NAMES.into_iter();
        all.filter_map(move |(name, kind)| self.has(kind).then_some(name))
    }
}

impl FromIterator<CredentialKind> for CredentialKinds {
    fn from_iter<I: IntoIterator<Item = CredentialKind>>(kinds: I) -> Self {
        let mut set = Self::default();
        kinds.into_iter().for_each(|kind| set.add(kind));
        set
    }
}

impl From<Vec<String>> for CredentialKinds {
    fn from(names: Vec<String>) -> Self {
        let all = CredentialKind::NAMES.into_iter();
        all.filter(|(name, _)| names.iter().any(|given| given == name))
            .map(|(_, kind)| kind)
            .collect()
    }
}

impl From<CredentialKinds> for Vec<String> {
    fn from(kinds: CredentialKinds) -> Self {
        kinds.names().map(str::to_owned).collect()
    }
}
