//! The stores that make gateways the nodes of one cluster.
//!
//! ```ignore
//! let stores = Stores::fresh();
//! let [one, two] = stores.nodes(BANK, &app);
//! let held = one.client_of("ann").post("/transfer", "amount=5000");
//! ```

use std::sync::LazyLock;

use super::{Gateway, Mock, at_once};
use crate::services::{Database, PgBouncer, Postgres, Redis, Security};

pub(crate) const MASTER_KEY: &str = "BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwc=";

/// The two URLs.
#[derive(Clone)]
pub(crate) struct Stores {
    pub(crate) postgres: String,
    pub(crate) redis: Option<String>,
}

impl Stores {
    /// A new installation, on servers that all tests share and none may stop.
    pub(crate) fn fresh() -> Self {
        Self::of(&Postgres::shared().database())
    }

    /// The ledger in `database`, and the history in the Redis that all tests share.
    pub(crate) fn of(database: &Database) -> Self {
        Self::at(&database.url())
    }

    pub(crate) fn at(postgres: &str) -> Self {
        static REDIS: LazyLock<Redis> = LazyLock::new(|| Redis::start(Security::NONE));
        Self {
            postgres: postgres.to_owned(),
            redis: Some(REDIS.url()),
        }
    }

    pub(crate) fn pooled() -> Self {
        static POOLER: LazyLock<PgBouncer> = LazyLock::new(|| PgBouncer::start(Postgres::shared()));
        Self::at(&POOLER.url(&Postgres::shared().database()))
    }

    pub(crate) fn without_redis() -> Self {
        Self {
            postgres: Postgres::shared().database().url(),
            redis: None,
        }
    }

    /// `TEST_STORES` puts the gateway of every test on a cluster's stores.
    pub(super) fn asked_for() -> Option<Self> {
        std::env::var("TEST_STORES")
            .ok()
            .map(|name| match name.as_str() {
                "cluster" => Self::fresh(),
                "pgbouncer" => Self::pooled(),
                "postgres" => Self::without_redis(),
                _ => panic!("TEST_STORES is one of cluster, pgbouncer and postgres"),
            })
    }

    /// Starts nodes, all at the same moment.
    pub(crate) fn nodes<const N: usize>(&self, policy: &str, app: &Mock) -> [Gateway; N] {
        let url = app.url();
        at_once(N, |_| Gateway::with(policy).upstream(&url).on(self).start())
            .try_into()
            .ok()
            .unwrap()
    }

    pub(crate) fn env(&self) -> Vec<(&'static str, &str)> {
        let redis = self.redis.as_deref().map(|url| ("STEPGATE_REDIS", url));
        [
            ("STEPGATE_POSTGRES", &*self.postgres),
            ("STEPGATE_MASTER_KEY", MASTER_KEY),
        ]
        .into_iter()
        .chain(redis)
        .collect()
    }
}
