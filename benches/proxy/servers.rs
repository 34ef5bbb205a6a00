//! The app and the three proxies, each a process of its own.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::places;

const POLICY: &str = r#"
version: 1
app: bank
public_url: http://127.0.0.1
upstream: http://127.0.0.1:APP
identity:
  login: { match: POST /login, user_field: username, success: { status: 302 }, session_cookie: SID }
tiers:
  high: { score: 75, verify: [totp], fresh_for: 60m }
signals:
  impossible_travel: { score: 80 }
  device_switch: { score: 30 }
  emulator: { score: 80 }
  country_change: { score: 40 }
  # It counts every request, but a load test must not set it off.
  rapid_fire: { score: 40, more_than: 100000000 }
  new_device_and_country: { score: 75 }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to_account: { type: text, default: "" }
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: daily_total, when: 'sum(fields.amount, "24h") > 1000000000', score: 75 }
      - { name: new_payee, when: first_seen(fields.to_account), score: 30 }
"#;

const APP: &str = r#"
    server {
        listen 127.0.0.1:PORT;
        location / { return 200 '{"ok":true,"balance":"1024.00","currency":"EUR"}'; }
        location = /login { add_header Set-Cookie "SID=$request_id; Path=/"; return 302 /home; }
        location = /download { root FOLDER; sendfile on; }
    }"#;

const NGINX: &str = r#"
    upstream app { server 127.0.0.1:APP; keepalive 256; keepalive_requests 100000000; }
    server {
        listen 127.0.0.1:PORT;
        listen 127.0.0.1:TLS ssl http2;
        ssl_certificate FOLDER/certs/pair.pem;
        ssl_certificate_key FOLDER/certs/pair.pem;
        ssl_protocols TLSv1.3;
        location / {
            proxy_pass http://app;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            proxy_buffers 8 128k;
            proxy_busy_buffers_size 256k;
            proxy_max_temp_file_size 0;
        }
    }"#;

const HAPROXY: &str = "
global
    nbthread 1
    maxconn 400
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    option forwardfor
    http-reuse always
listen front
    bind 127.0.0.1:PORT
    bind 127.0.0.1:TLS ssl crt FOLDER/certs/pair.pem alpn h2
    server app 127.0.0.1:APP
";

pub(crate) struct Stage {
    app: Option<Proxy>,
    folder: tempfile::TempDir,
}

pub(crate) struct Proxy {
    process: Child,
    pub(crate) port: u16,
    pub(crate) tls_port: u16,
    pub(crate) admin_port: u16,
}

impl Stage {
    pub(crate) fn start() -> Self {
        let mut stage = Self { app: None, folder: tempfile::tempdir().unwrap() };
        let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        fs::create_dir(stage.folder.path().join("certs")).unwrap();
        stage.write("certs/pair.pem", pair.cert.pem() + &pair.signing_key.serialize_pem());
        stage.write("download", vec![b'x'; 1_000_000]);
        stage.app = Some(stage.any_nginx("app", "0", APP));
        stage
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, content).unwrap();
        path
    }

    pub(crate) fn nginx(&self) -> Proxy {
        self.any_nginx("nginx", "1", NGINX)
    }

    fn any_nginx(&self, name: &str, core: &str, server: &str) -> Proxy {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path FOLDER/{name}-{kind};"));
        let config = format!(
            "daemon off; master_process off; pid FOLDER/{name}.pid; events {{ worker_connections 1000; }}
             http {{ access_log off; keepalive_requests 100000000; {} {server} }}",
            temporary.concat()
        );
        self.spawn(name, core, &config, "nginx -e stderr -c CONFIG")
    }

    pub(crate) fn haproxy(&self) -> Proxy {
        self.spawn("haproxy", "1", HAPROXY, "haproxy -db -f CONFIG")
    }

    pub(crate) fn stepgate(&self) -> Proxy {
        self.write("places.mmdb", places::database(places::SAMPLE));
        let command = "STEPGATE run CONFIG --workers 1 --listen 127.0.0.1:PORT --tls-listen 127.0.0.1:TLS --admin-listen 127.0.0.1:ADMIN \
            --certs FOLDER/certs --state FOLDER/state --geoip FOLDER/places.mmdb --trusted-proxy 127.0.0.1 --log-level warn";
        self.spawn("policy.yaml", "1", POLICY, command)
    }

    fn spawn(&self, name: &str, core: &str, config: &str, command: &str) -> Proxy {
        let sockets = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [port, tls_port, admin_port] = sockets.map(|socket| socket.local_addr().unwrap().port());
        let app = self.app.as_ref().map_or(0, |app| app.port);
        let fill = |text: &str| {
            let ports = [(":PORT", port), (":TLS", tls_port), (":ADMIN", admin_port), (":APP", app)];
            let text = ports.iter().fold(text.to_owned(), |text, (name, port)| text.replace(name, &format!(":{port}")));
            let binary = std::env::var("STEPGATE_BIN").unwrap_or(env!("CARGO_BIN_EXE_stepgate").to_owned());
            text.replace("CONFIG", &format!("FOLDER/{name}"))
                .replace("STEPGATE", &binary)
                .replace("FOLDER", &self.folder.path().to_string_lossy())
        };
        self.write(name, fill(config));
        let words = command.split_whitespace().map(fill);
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
        let mut command = Command::new("taskset");
        command
            .args(["-c", core])
            .args(words)
            .env("PATH", path)
            .env("STEPGATE_ADMIN_TOKEN", "bench")
            .stdout(Stdio::null());
        let proxy = Proxy { process: command.spawn().expect("taskset is needed"), port, tls_port, admin_port };
        let deadline = Instant::now() + Duration::from_secs(10);
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(Instant::now() < deadline, "{name} did not start; Debian's packages are nginx-light and haproxy");
            std::thread::sleep(Duration::from_millis(20));
        }
        proxy
    }
}

impl Proxy {
    /// User and kernel time of all its threads, so that background work counts too.
    pub(crate) fn processor_micros(&self) -> f64 {
        // Long enough for the decision log's last batch.
        std::thread::sleep(Duration::from_millis(250));
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap();
        let stats = threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1000.0).sum()
    }

    pub(crate) fn resident_megabytes(&self) -> f64 {
        std::thread::sleep(Duration::from_secs(2));
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmRSS")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
