//! Redis servers that work together: under Sentinel, or as a cluster.

use super::{PASSWORD, Port, Redis, Security, wait_for};

/// A primary with two replicas, and three sentinels that replace it after two seconds of silence.
pub(crate) struct Sentinel {
    pub(crate) sentinels: Vec<Redis>,
    pub(crate) servers: Vec<Redis>,
}

impl Sentinel {
    /// What the sentinels call the primary.
    pub(crate) const NAME: &str = "stepgate";

    /// The sentinels are as secure as the servers, with the same password.
    pub(crate) fn start(security: Security) -> Self {
        let name = Self::NAME;
        let mut servers = vec![Redis::start(security)];
        let port = servers[0].port();
        servers.extend(
            (0..2).map(|_| Redis::start_with(security, &format!("replicaof 127.0.0.1 {port}"))),
        );
        for replica in &servers[1..] {
            wait_for("a replica to follow", || {
                replica.says(&["INFO", "replication"], "master_link_status:up")
            });
        }
        let mut settings = format!(
            "sentinel monitor {name} 127.0.0.1 {port} 2\nsentinel down-after-milliseconds {name} 2000\n\
             sentinel failover-timeout {name} 5000\nsentinel parallel-syncs {name} 2\n"
        );
        if security.password {
            settings += &format!("sentinel auth-pass {name} {PASSWORD}\n");
        }
        let sentinels: Vec<_> = (0..3)
            .map(|_| Redis::run("redis-sentinel", security, &settings))
            .collect();
        for sentinel in &sentinels {
            let knows_all = || sentinel.says(&["INFO", "sentinel"], "slaves=2,sentinels=3");
            wait_for("the sentinels to find each other", knows_all);
        }
        Self { sentinels, servers }
    }

    /// The sentinels' addresses, with commas between them.
    pub(crate) fn addresses(&self) -> String {
        addresses(&self.sentinels)
    }

    /// The primary, once all running sentinels name the same one.
    pub(crate) fn primary(&self) -> &Redis {
        let mut agreed = None;
        wait_for("the sentinels to agree", || {
            let running = self
                .sentinels
                .iter()
                .filter(|sentinel| sentinel.id().is_some());
            let ask = |sentinel: &Redis| {
                sentinel.command(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::NAME])
            };
            let named: Vec<_> = running
                .map(|sentinel| ask(sentinel).replace('\n', ":"))
                .collect();
            agreed = self
                .servers
                .iter()
                .find(|server| named.iter().all(|address| *address == server.address()));
            agreed.is_some()
        });
        agreed.unwrap()
    }

    /// Has a replica promoted, and gives it. The former primary takes writes for some seconds more.
    pub(crate) fn fail_over(&self) -> &Redis {
        let former = self.primary().port();
        let leader = self
            .sentinels
            .iter()
            .find(|sentinel| sentinel.id().is_some())
            .unwrap();
        wait_for("a failover", || {
            // A sentinel refuses while one is under way, or while it has no replica that is fit.
            self.primary().port() != former || {
                leader
                    .try_command(&["SENTINEL", "FAILOVER", Self::NAME])
                    .ok();
                false
            }
        });
        self.primary()
    }
}

/// Three primaries that share the slots evenly, in the order of `servers`.
pub(crate) struct RedisCluster {
    pub(crate) servers: Vec<Redis>,
    buses: [Port; 3],
}

impl RedisCluster {
    pub(crate) fn start(security: Security) -> Self {
        let buses = [(); 3].map(|()| Port::reserve());
        let settings = |bus: &Port| format!("cluster-enabled yes\ncluster-port {}\n", bus.number());
        let servers: Vec<_> = buses
            .iter()
            .map(|bus| Redis::start_with(security, &settings(bus)))
            .collect();
        for (index, server) in servers.iter().enumerate() {
            let [first, last] =
                [index * 16384 / 3, (index + 1) * 16384 / 3 - 1].map(|slot| slot.to_string());
            server.command(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]);
            server.command(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
            for (other, bus) in servers.iter().zip(&buses).take(index) {
                server.command(&[
                    "CLUSTER",
                    "MEET",
                    "127.0.0.1",
                    &other.port().to_string(),
                    &bus.number().to_string(),
                ]);
            }
        }
        for server in &servers {
            wait_for("the cluster to form", || {
                server.says(&["CLUSTER", "INFO"], "cluster_state:ok")
            });
        }
        Self { servers, buses }
    }

    /// The servers' addresses, with commas between them.
    pub(crate) fn addresses(&self) -> String {
        addresses(&self.servers)
    }
}

fn addresses(servers: &[Redis]) -> String {
    servers
        .iter()
        .map(|server| server.address())
        .collect::<Vec<_>>()
        .join(",")
}
