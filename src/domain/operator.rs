//! Who may use the admin API, and for what.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::util::clock::Time;
use crate::util::crypto;
use crate::util::text::{fold, printable};

pub(crate) const TOKEN_PREFIX: &str = "sgt_";

/// Each role may do all that the one before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    FraudAnalyst,
    Admin,
    Owner,
}

impl Role {
    pub(crate) const ALL: [Self; 3] = [Self::FraudAnalyst, Self::Admin, Self::Owner];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::FraudAnalyst => "fraud_analyst",
            Self::Admin => "admin",
            Self::Owner => "owner",
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        Self::ALL
            .into_iter()
            .find(|role| role.name() == text)
            .ok_or("expected fraud_analyst, admin or owner")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Operator {
    pub(crate) name: String,
    pub(crate) role: Role,
    /// `None` means every app.
    pub(crate) apps: Option<Vec<String>>,
    /// The names and addresses that this person has as a user of the apps.
    pub(crate) users: Vec<String>,
}

impl Operator {
    /// The holder of the installation's owner token, which is not tied to a person.
    pub(crate) fn owner() -> Self {
        Self {
            name: "owner".to_owned(),
            role: Role::Owner,
            apps: None,
            users: Vec::new(),
        }
    }

    pub(crate) fn sees(&self, app: &str) -> bool {
        self.apps
            .as_ref()
            .is_none_or(|apps| apps.iter().any(|own| own == app))
    }

    pub(crate) fn is(&self, user: &str) -> bool {
        self.users.iter().any(|own| fold(own) == fold(user))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Token {
    pub(crate) holder: Operator,
    pub(crate) hash: String,
    created_by: String,
    created: Time,
    pub(crate) expires: Time,
    pub(crate) revoked: Option<Time>,
}

impl Token {
    /// The record to store, and the secret, which is never known again.
    pub(crate) fn issue(
        holder: Operator,
        by: &str,
        lifetime: Duration,
        now: Time,
    ) -> (Self, String) {
        let secret = format!(
            "{TOKEN_PREFIX}{}",
            crypto::base64url(crypto::random::<32>())
        );
        let hash = hash(&secret);
        let created_by = by.to_owned();
        let token = Self {
            holder,
            hash,
            created_by,
            created: now,
            expires: now + lifetime,
            revoked: None,
        };
        (token, secret)
    }

    pub(crate) fn is_live(&self, now: Time) -> bool {
        self.revoked.is_none() && now < self.expires
    }

    pub(crate) fn view(&self, now: Time) -> Value {
        json!({
            "name": self.holder.name,
            "role": self.holder.role,
            "apps": self.holder.apps,
            "users": self.holder.users,
            "active": self.is_live(now),
            "created_by": self.created_by,
            "created_at": self.created.to_string(),
            "expires_at": self.expires.to_string(),
            "revoked_at": self.revoked.map(|time| time.to_string()),
        })
    }
}

pub(crate) fn hash(secret: &str) -> String {
    hex::encode(crypto::sha256(secret.as_bytes()))
}

/// What a caller authenticated with. A session keeps it, so that it ends when its token does.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Credential {
    /// The hash of a token.
    Token(String),
    /// What a JWT said, and when it expires.
    Company(Operator, Time),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) credential: Credential,
    pub(crate) expires: Time,
}

/// The company's identity provider.
pub(crate) struct Company {
    pub(crate) jwks_url: String,
    pub(crate) issuer: String,
    pub(crate) audience: Vec<String>,
    pub(crate) role_claim: String,
    pub(crate) grants: Vec<(String, Role)>,
    pub(crate) apps_claim: Option<String>,
}

impl Company {
    /// The operator that verified claims describe. `None` if they grant no role.
    pub(crate) fn operator(&self, claims: &Map<String, Value>) -> Option<Operator> {
        let held = claim_values(claims, &self.role_claim);
        let role = self
            .grants
            .iter()
            .filter(|(value, _)| held.contains(value))
            .map(|(_, role)| *role)
            .max()?;
        let users = ["email", "preferred_username", "sub"]
            .map(|claim| claim_values(claims, claim))
            .concat();
        // No named token has a colon, so the record cannot confuse the two.
        let name = format!("jwt:{}", printable(users.first()?, 200));
        Some(Operator {
            name,
            role,
            apps: self
                .apps_claim
                .as_ref()
                .map(|claim| claim_values(claims, claim)),
            users,
        })
    }
}

/// A claim's text or texts. A name such as a URL has dots of its own, so it is tried whole first.
fn claim_values(claims: &Map<String, Value>, name: &str) -> Vec<String> {
    let nested = || {
        let (first, rest) = name.split_once('.')?;
        rest.split('.')
            .try_fold(claims.get(first)?, |value, key| value.get(key))
    };
    let value = claims.get(name).or_else(nested).unwrap_or(&Value::Null);
    let values = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice);
    values
        .iter()
        .filter_map(Value::as_str)
        .map(str::to_owned)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jwt_gives_its_highest_mapped_role_and_only_the_apps_that_it_lists() {
        let company = Company {
            jwks_url: String::new(),
            issuer: String::new(),
            audience: Vec::new(),
            role_claim: "realm.groups".into(),
            grants: vec![
                ("desk".into(), Role::FraudAnalyst),
                ("ops".into(), Role::Admin),
            ],
            apps_claim: Some("https://idp.example/apps".into()),
        };
        let read = |claims: Value| company.operator(claims.as_object().unwrap());
        let both = json!({"sub": "Ada", "realm": {"groups": ["ops", "desk"]}, "https://idp.example/apps": "bank"});
        let ada = read(both).unwrap();
        assert!(ada.role == Role::Admin && ada.sees("bank") && !ada.sees("shop") && ada.is("ada"));
        assert!(
            !read(json!({"sub": "bo", "realm": {"groups": "desk"}}))
                .unwrap()
                .sees("bank")
        );
        assert!(read(json!({"sub": "cy", "realm": {"groups": ["owner"]}})).is_none());
    }
}
