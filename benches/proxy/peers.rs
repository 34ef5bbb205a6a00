//! nginx and HAProxy as plain proxies. Like Stepgate, each keeps its connections to the app alive,
//! passes `Host` on, and adds `X-Forwarded-For` and `X-Forwarded-Proto`. Neither logs requests.

use crate::stage::{Server, Stage};

pub(crate) const NGINX_COMMAND: &[&str] = &["nginx", "-e", "stderr", "-c", "CONFIG"];
/// Room for the load and its connections to the app.
const BUSY_CONNECTIONS: usize = 1000;

const NGINX: &str = r#"
    upstream app { server 127.0.0.1:APP; keepalive 256; keepalive_requests 100000000; }
    server {
        listen 127.0.0.1:PORT backlog=4096;
        listen 127.0.0.1:TLS ssl http2;
        ssl_certificate FOLDER/certs/pair.pem;
        ssl_certificate_key FOLDER/certs/pair.pem;
        ssl_protocols TLSv1.3;
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_set_header Host $http_host;
        proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
        proxy_set_header X-Forwarded-Proto $scheme;
        location / { proxy_pass http://app; }
        location = /download { proxy_pass http://app; proxy_buffering off; proxy_buffer_size 1m; proxy_buffers 4 1m; }
    }"#;

/// It counts two files for each connection, which idle ones do not use: hence `no strict-limits`.
const HAPROXY: &str = "
global
    nbthread 1
    maxconn MOST
    no strict-limits
    tune.pipesize 262144
defaults
    mode http
    timeout connect 5s
    timeout client 75s
    timeout server 60s
    option forwardfor
    http-reuse always
frontend plain
    bind 127.0.0.1:PORT
    option splice-response
    http-request set-header X-Forwarded-Proto http
    default_backend app
frontend tls
    bind 127.0.0.1:TLS ssl crt FOLDER/certs/pair.pem alpn h2
    http-request set-header X-Forwarded-Proto https
    default_backend app
backend app
    server app 127.0.0.1:APP
";

/// nginx and then HAProxy, with room for so many idle connections.
pub(crate) fn start(stage: &Stage, idle: usize) -> [Server; 2] {
    let haproxy = HAPROXY.replace("MOST", &(idle + BUSY_CONNECTIONS).to_string());
    [
        stage.spawn(&nginx_config(NGINX, idle), NGINX_COMMAND, &[]),
        stage.spawn(&haproxy, &["haproxy", "-db", "-f", "CONFIG"], &[]),
    ]
}

/// nginx closes idle connections when it has less than a sixteenth of its room left.
pub(crate) fn nginx_config(server: &str, idle: usize) -> String {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path OWN/{kind};"));
    format!(
        "daemon off; master_process off; pid OWN/pid; events {{ worker_connections {}; }}
         http {{ access_log off; keepalive_requests 100000000; {} {server} }}",
        idle + idle / 15 + BUSY_CONNECTIONS,
        temporary.concat()
    )
}
