//! The files in `deploy/`: their own command lines, variables and policies, run on the built binary.
//! Only paths, addresses and secrets are replaced.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::shipped::{check, path, text, yaml};
use crate::services::{PASSWORD, Port, Postgres, Redis, Security};
use crate::support::{Client, MASTER_KEY, Mock, eventually, stepgate, until};

const BINARY: &str = env!("CARGO_BIN_EXE_stepgate");
const SECRETS: [&str; 2] = ["STEPGATE_MASTER_KEY", "STEPGATE_ADMIN_TOKEN"];

type Variables = BTreeMap<String, String>;

/// A folder that stands for a machine's root, and the process that runs in it.
struct Machine {
    root: TempDir,
    process: Option<Child>,
}

impl Machine {
    fn with_policy(policy: &str, app: &Mock) -> Self {
        let root = TempDir::new().unwrap();
        let policies = root.path().join("etc/stepgate/policies");
        fs::create_dir_all(&policies).unwrap();
        fs::write(
            policies.join("app.yaml"),
            policy.replace("http://app:3000", &app.url()),
        )
        .unwrap();
        Self {
            root,
            process: None,
        }
    }

    fn local(&self, value: &str) -> String {
        match value {
            _ if value.starts_with('/') => format!("{}{value}", self.root.path().display()),
            _ if value.starts_with("0.0.0.0:") => "127.0.0.1:0".to_owned(),
            _ => value.to_owned(),
        }
    }

    /// Gives the public address and the admin one.
    fn run(&mut self, args: &[&str], variables: &Variables, stdin: Stdio) -> [SocketAddr; 2] {
        let (help, log) = (
            stepgate(self.root.path(), &["run", "--help"]).out,
            self.root.path().join("log"),
        );
        for name in variables.keys() {
            let is_flag = help.split([' ', '\n', '=', ']']).any(|word| word == name);
            assert!(
                is_flag || SECRETS.contains(&name.as_str()),
                "{name} does nothing"
            );
        }
        let mut command = Command::new(BINARY);
        command.env_clear().envs(
            variables
                .iter()
                .map(|(name, value)| (name, self.local(value))),
        );
        command
            .args(args.iter().map(|arg| self.local(arg)))
            .stdin(stdin)
            .stderr(File::create(&log).unwrap());
        let process = self.process.insert(command.spawn().unwrap());
        eventually("the gateway to listen", || {
            let log = fs::read_to_string(&log).unwrap();
            assert!(process.try_wait().unwrap().is_none(), "{log}");
            let line = log
                .split_inclusive('\n')
                .find(|line| line.contains("listening") && line.ends_with('\n'))?;
            let addresses = line
                .split("://")
                .skip(1)
                .map(|rest| rest.split('"').next().unwrap().parse().unwrap());
            addresses.collect::<Vec<_>>().try_into().ok()
        })
    }

    /// As the image would, with more variables.
    fn run_image(&mut self, more: Variables) -> [SocketAddr; 2] {
        let dockerfile = text("Dockerfile").replace("\\\n", "");
        let instruction = |name| {
            dockerfile
                .lines()
                .rev()
                .find_map(|line| line.strip_prefix(name))
                .unwrap()
        };
        let args: Vec<&str> = serde_json::from_str(instruction("CMD ")).unwrap();
        self.run(
            &args,
            &assignments(instruction("ENV "))
                .into_iter()
                .chain(more)
                .collect(),
            Stdio::null(),
        )
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.process
            .as_mut()
            .map(|process| process.kill().and_then(|()| process.wait()));
    }
}

fn assignments(text: &str) -> Variables {
    let pairs = text
        .split_whitespace()
        .map(|pair| pair.split_once('=').unwrap());
    pairs
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .collect()
}

fn string(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

#[test]
fn the_images_settings_run_a_single_node() {
    let app = Mock::app();
    let mut machine = Machine::with_policy(&text("compose/policies/app.yaml"), &app);
    let [public, _] = machine.run_image(Variables::new());
    Client::new(public)
        .with("Host", "localhost:8080")
        .get("/")
        .expect(200);
    assert!(
        machine
            .root
            .path()
            .join("var/lib/stepgate/state/ledger.db")
            .exists()
    );
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn the_pods_settings_run_a_node_that_passes_its_probes_with_its_stores_away() {
    let (app, postgres, redis) = (
        Mock::app(),
        Postgres::start(Security::NONE),
        Redis::start(Security::PASSWORD),
    );
    let secret = [
        ("postgres", postgres.database().url()),
        ("redis", redis.url()),
        ("master-key", MASTER_KEY.into()),
    ];
    let secret: BTreeMap<_, _> = secret
        .into_iter()
        .chain([("admin-token", "token-for-tests".into())])
        .collect();
    let pod = &yaml(&text("kubernetes/statefulset.yaml"))["spec"]["template"]["spec"];
    let variables = pod["containers"][0]["env"]
        .as_array()
        .unwrap()
        .iter()
        .map(|variable| {
            let key = variable["valueFrom"]["secretKeyRef"]["key"].as_str();
            (
                string(&variable["name"]),
                key.map_or_else(|| string(&variable["value"]), |key| secret[key].clone()),
            )
        });
    let variables: Variables = variables.collect();
    let seconds = |name: &str| {
        variables[name]
            .trim_end_matches('s')
            .parse::<u32>()
            .unwrap()
    };
    let grace: u32 = string(&pod["terminationGracePeriodSeconds"])
        .parse()
        .unwrap();
    assert!(seconds("STEPGATE_DRAIN_DELAY") + seconds("STEPGATE_DRAIN_TIMEOUT") < grace);

    let mut machine = Machine::with_policy(
        &string(&yaml(&text("kubernetes/configmap.yaml"))["data"]["app.yaml"]),
        &app,
    );
    let [public, admin] = machine.run_image(variables);
    postgres.shut_down();
    redis.stop();
    until("the outage to show", || {
        let metrics = Client::new(admin).get("/metrics").text();
        ["ledger", "history"]
            .iter()
            .all(|store| metrics.contains(&format!("store_up{{store=\"{store}\"}} 0")))
    });
    for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
        Client::new(admin)
            .get(&string(&pod["containers"][0][probe]["httpGet"]["path"]))
            .expect(200);
    }
    Client::new(public)
        .with("Host", "app.example")
        .with("X-Forwarded-Proto", "https")
        .get("/")
        .expect(200);
}

/// HAProxy with the Compose file's configuration, in front of these gateways.
fn balancer(port: &Port, gateways: &[[SocketAddr; 2]]) -> Machine {
    let mut config = text("compose/haproxy.cfg")
        .replace("bind :8080", &format!("bind 127.0.0.1:{}", port.number()));
    for (number, [public, admin]) in (1..).zip(gateways) {
        config = config.replace(
            &format!("gateway-{number}:8080 port 9901"),
            &format!("{public} port {}", admin.port()),
        );
    }
    let root = TempDir::new().unwrap();
    fs::write(root.path().join("haproxy.cfg"), config).unwrap();
    let process = Command::new("/usr/sbin/haproxy")
        .current_dir(&root)
        .args(["-q", "-db", "-f", "haproxy.cfg"])
        .spawn();
    Machine {
        root,
        process: Some(process.unwrap()),
    }
}

#[test]
#[ignore = "needs docker-compose, HAProxy, PostgreSQL and Redis"]
fn the_compose_files_settings_run_a_cluster_from_which_a_node_leaves_unnoticed() {
    let (app, redis, database) = (
        Mock::app(),
        Redis::start(Security::PASSWORD),
        Postgres::shared().database(),
    );
    let mut compose = Command::new("docker-compose");
    compose
        .current_dir(path("compose"))
        .args(["-f", "compose.yaml", "config"])
        .env("APP_IMAGE", "app");
    compose.envs(["POSTGRES_PASSWORD", "REDIS_PASSWORD"].map(|name| (name, PASSWORD)));
    let services =
        &yaml(&check(compose.envs(SECRETS.map(|name| (name, MASTER_KEY))), "")[0])["services"];
    let mut machines =
        [(); 2].map(|()| Machine::with_policy(&text("compose/policies/app.yaml"), &app));
    let gateways = machines
        .iter_mut()
        .zip(["gateway-1", "gateway-2"])
        .map(|(machine, name)| {
            let variables = services[name]["environment"]
                .as_object()
                .unwrap()
                .iter()
                .map(|(name, value)| {
                    let value = match string(value) {
                        value
                            if value
                                == services["balancer"]["networks"]["front"]["ipv4_address"] =>
                        {
                            "127.0.0.1".to_owned()
                        }
                        value if value.starts_with("postgres:") => {
                            let url = database.url();
                            format!(
                                "{}?{}",
                                url.split('?').next().unwrap(),
                                value.split_once('?').unwrap().1
                            )
                        }
                        value => value.replace("@redis", &format!("@{}", redis.address())),
                    };
                    (name.clone(), value)
                });
            machine.run_image(variables.collect())
        });
    let port = Port::reserve();
    let _balancer = balancer(&port, &gateways.collect::<Vec<_>>());
    let mut client =
        Client::new(([127, 0, 0, 1], port.number()).into()).with("Host", "localhost:8080");
    until("the balancer", || client.connect().is_ok());

    let leaving = machines[0].process.as_mut().unwrap();
    check(
        Command::new("sh").args(["-c", &format!("kill -TERM {}", leaving.id())]),
        "",
    );
    let status = eventually("the node to leave", || {
        client.get("/").expect(200);
        leaving.try_wait().unwrap()
    });
    assert!(status.success());
}

#[test]
fn the_units_command_line_serves_the_socket_that_it_is_given() {
    let (unit, socket) = (
        text("systemd/stepgate.service"),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let setting = |name| {
        unit.lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
    };
    let mut machine = Machine::with_policy(&text("compose/policies/app.yaml"), &Mock::app());
    assert_eq!(
        stepgate(
            machine.root.path(),
            &["cert", "--certs", "etc/stepgate/certs"]
        )
        .code,
        0
    );
    let variables = assignments(&format!(
        "{} STEPGATE_ADMIN_LISTEN=127.0.0.1:0",
        setting("Environment=")
    ));
    let (args, given) = (
        setting("ExecStart=").split(' ').skip(1).collect::<Vec<_>>(),
        socket.local_addr().unwrap(),
    );
    let [public, admin] = machine.run(&args, &variables, OwnedFd::from(socket).into());
    assert!(
        public == given
            && fs::read_to_string(machine.root.path().join("log"))
                .unwrap()
                .contains("https://")
    );
    Client::new(admin).get("/readyz").expect(200);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_finds_no_fault_in_the_units_and_rates_them_hardened() {
    let folder = TempDir::new().unwrap();
    let units = ["stepgate.service", "stepgate.socket"].map(|name| {
        let unit = text(&format!("systemd/{name}")).replace("/usr/local/bin/stepgate", BINARY);
        fs::write(folder.path().join(name), unit)
            .map(|()| folder.path().join(name))
            .unwrap()
    });
    let printed = check(
        Command::new("systemd-analyze").arg("verify").args(&units),
        "",
    )
    .concat();
    assert!(!printed.contains("stepgate."), "{printed}");
    check(
        Command::new("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=15"])
            .arg(&units[0]),
        "",
    );
}
