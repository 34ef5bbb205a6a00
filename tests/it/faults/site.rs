//! Three nodes, their stores, and an app that keeps a record of what reaches it.

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use parking_lot::Mutex;
use serde_json::Value;

use super::checker::Arrival;
use crate::services::{Database, Port, Postgres, Security, Sentinel};
use crate::support::{BANK, Client, Gateway, Message, Mock, PATIENCE, Reply, Stores, at_once};

/// The node whose release the app is working on, and a way to let the app answer.
type Caught = (usize, mpsc::Sender<()>);

pub(super) const NODES: usize = 3;
/// The cookie that tells the app which release brought a request: `EXCHANGE.NODE`.
pub(super) const SENDER: &str = "sender";

pub(super) struct Site {
    pub(super) nodes: Vec<Mutex<Gateway>>,
    /// Each node's public address and admin client, which outlast its restarts.
    pub(super) doors: Vec<(SocketAddr, Client)>,
    pub(super) app: Arc<App>,
    pub(super) database: Database,
    pub(super) postgres: Postgres,
    pub(super) redis: Sentinel,
    _server: Mock,
    _ports: Vec<[Port; 2]>,
}

impl Site {
    pub(super) fn start() -> Self {
        let (postgres, redis) = std::thread::scope(|scope| {
            let postgres = scope.spawn(|| Postgres::start(Security::NONE));
            let redis = Sentinel::start(Security::NONE);
            (postgres.join().unwrap(), redis)
        });
        // Longer than the store's deadline, so that clients feel a pause before it becomes a failover.
        for sentinel in &redis.sentinels {
            sentinel.command(&[
                "SENTINEL",
                "SET",
                Sentinel::NAME,
                "down-after-milliseconds",
                "3500",
            ]);
        }
        let (database, app) = (postgres.database(), Arc::new(App::default()));
        let recorder = Arc::clone(&app);
        let server = Mock::start(move |request| recorder.answer(request));
        let policy = BANK.replace("max_body: 1MiB", "expires: 6h");
        let history = format!("redis+sentinel://{}/{}", redis.addresses(), Sentinel::NAME);
        let stores = Stores {
            postgres: database.url(),
            redis: Some(history),
        };
        let ports: Vec<_> = (0..NODES)
            .map(|_| [Port::reserve(), Port::reserve()])
            .collect();
        let nodes = at_once(NODES, |index| {
            let [public, admin] = ports[index]
                .each_ref()
                .map(|port| format!("127.0.0.1:{}", port.number()));
            let flags = [
                "--listen",
                &public,
                "--admin-listen",
                &admin,
                "--store-timeout",
                "2s",
                "--page-rate",
                "10000000",
            ];
            Gateway::with(&policy)
                .upstream(&server.url())
                .on(&stores)
                .args(&flags)
                .start()
        });
        let doors = nodes
            .iter()
            .map(|node| (node.address(), node.owner()))
            .collect();
        let nodes = nodes.into_iter().map(Mutex::new).collect();
        Self {
            nodes,
            doors,
            app,
            database,
            postgres,
            redis,
            _server: server,
            _ports: ports,
        }
    }
}

#[derive(Default)]
pub(super) struct App {
    pub(super) arrivals: Mutex<Vec<Arrival>>,
    /// Takes the node that sends the next request, and a way to let that request go.
    trap: Mutex<Option<mpsc::Sender<Caught>>>,
}

impl App {
    /// Runs `strike` while the app has a release and has not answered it. It is told the sending node.
    pub(super) fn during_a_release<T>(&self, strike: impl FnOnce(usize) -> T) -> T {
        let (trap, caught) = mpsc::channel();
        *self.trap.lock() = Some(trap);
        let (node, _until_dropped) = caught
            .recv_timeout(PATIENCE)
            .expect("no release reached the app");
        strike(node)
    }

    fn answer(&self, request: &Message) -> Reply {
        let mut cookies = request.header("cookie").unwrap_or_default().split("; ");
        let sender = cookies.find_map(|cookie| {
            cookie
                .strip_prefix(SENDER)?
                .strip_prefix('=')?
                .split_once('.')
        });
        let sender =
            sender.map(|(exchange, node)| (exchange.parse().unwrap(), node.parse().unwrap()));
        self.arrivals.lock().push(Arrival {
            time: Instant::now(),
            user: request
                .header("x-remote-user")
                .unwrap_or_default()
                .to_owned(),
            body: request.text(),
            token_id: token_id(request),
            exchange: sender.map(|(exchange, _)| exchange),
        });
        let trap = self.trap.lock().take();
        let (go, wait) = mpsc::channel();
        match trap.zip(sender) {
            Some((trap, (_, node))) => drop(trap.send((node, go)).map(|()| wait.recv())),
            // Work takes time, and that is when rivals and faults find a hold claimed but unanswered.
            None => std::thread::sleep(Duration::from_millis(15)),
        }
        Reply::new(200).body("done")
    }
}

/// The `jti` of the token that came with a request.
pub(super) fn token_id(request: &Message) -> Option<String> {
    let claims = URL_SAFE_NO_PAD
        .decode(request.header("stepgate-token")?.split('.').nth(1)?)
        .ok()?;
    Some(
        serde_json::from_slice::<Value>(&claims).ok()?["jti"]
            .as_str()?
            .to_owned(),
    )
}
