//! What the gateway does while its stores and its nodes fail. `docs/internals/testing.md` has the method.

mod checker;
mod clients;
mod havoc;
mod outages;
mod recovery;
mod site;
mod storm;

use crate::services::{Daemon, Database, Postgres, Redis, Security};
use crate::support::{Client, Gateway, Message, Mock, Request, Rig, Stores, eventually, transfer};

/// Stores that one test has to itself, and may break.
struct Servers {
    postgres: Postgres,
    database: Database,
    redis: Redis,
}

impl Servers {
    fn start() -> Self {
        let postgres = Postgres::start(Security::NONE);
        Self {
            database: postgres.database(),
            postgres,
            redis: Redis::start(Security::NONE),
        }
    }

    fn both(&self) -> [&Daemon; 2] {
        [&self.postgres, &self.redis]
    }

    fn stores(&self) -> Stores {
        Stores {
            postgres: self.database.url(),
            redis: Some(self.redis.url()),
        }
    }
}

#[track_caller]
fn rig(stores: &Stores, policy: &str, flags: &[&str]) -> Rig {
    let app = Mock::app();
    Rig::of(
        Gateway::with(policy)
            .upstream(&app.url())
            .on(stores)
            .args(flags)
            .start(),
        app,
    )
}

/// The first answer that is not a 503.
#[track_caller]
fn insist(client: &mut Client, request: &Request) -> Message {
    eventually("an answer other than 503", || {
        Some(client.send(request.clone())).filter(|answer| answer.status != 503)
    })
}

/// Waits until the node reads and writes both stores again.
#[track_caller]
fn wait_for_recovery(rig: &mut Rig) {
    insist(&mut rig.ann, &transfer("amount=1")).expect(200);
    let hold = insist(&mut rig.ann, &Request::get("/export")).hold();
    insist(
        &mut rig.ann,
        &Request::post(&format!("/.stepgate/holds/{hold}/cancel")).form(""),
    );
    eventually("the stores to be reported up", || {
        let is_up = |store| rig.gateway.metric(&["store_up", store]) == 1.0;
        (is_up("\"ledger\"") && is_up("\"history\"")).then_some(())
    });
}
