//! Keep-alive connections to the installation. No request is ever sent twice.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use crate::proxy::headers;
use crate::util::text::with_causes;
use crate::util::tls::client_tls;

const MAX_PROBLEM: usize = 16 << 10;

type Connection = SendRequest<Full<Bytes>>;

pub(crate) struct Site {
    host: HeaderValue,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    nodes: Vec<Node>,
}

struct Node {
    address: SocketAddr,
    idle: RefCell<Vec<Connection>>,
}

impl Site {
    /// `addresses` stand in for the URL's host, and `ca` for the system's authorities.
    pub(crate) async fn new(
        url: &Url,
        addresses: &[SocketAddr],
        ca: Option<&str>,
    ) -> Result<Self, String> {
        let name = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let tls = match url.scheme() {
            "https" => {
                let config = client_tls(ca, None).map_err(|error| format!("--ca: {error}"))?;
                let name = ServerName::try_from(name.to_owned())
                    .map_err(|error| format!("{name}: {error}"))?;
                Some((TlsConnector::from(Arc::new(config)), name))
            }
            _ => None,
        };
        let addresses = match addresses {
            [] => vec![resolve(name, url.port_or_known_default().unwrap_or_default()).await?],
            given => given.to_vec(),
        };
        let nodes = addresses
            .into_iter()
            .map(|address| Node {
                address,
                idle: RefCell::default(),
            })
            .collect();
        Ok(Self {
            host: headers::value(url[Position::BeforeHost..Position::AfterPort].to_owned()),
            tls,
            nodes,
        })
    }

    /// Reads the whole response, but keeps its body only if that is a problem document.
    /// `sequence` picks the node.
    pub(super) async fn exchange(
        &self,
        sequence: usize,
        mut request: Request<Bytes>,
    ) -> Result<Response<Vec<u8>>, String> {
        let node = self
            .nodes
            .get(sequence % self.nodes.len().max(1))
            .ok_or("there is no address")?;
        request
            .headers_mut()
            .entry(HOST)
            .or_insert_with(|| self.host.clone());
        let mut connection = self.connection(node).await?;
        let response = connection
            .send_request(request.map(Full::new))
            .await
            .map_err(|error| with_causes(&error))?;
        let (head, mut body) = response.into_parts();
        let is_problem = head
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|media| media == "application/problem+json");
        let mut kept = Vec::new();
        while let Some(frame) = body
            .frame()
            .await
            .transpose()
            .map_err(|error| with_causes(&error))?
        {
            if let Some(data) = frame.data_ref()
                && is_problem
                && kept.len() + data.len() <= MAX_PROBLEM
            {
                kept.extend_from_slice(data);
            }
        }
        node.idle.borrow_mut().push(connection);
        Ok(Response::from_parts(head, kept))
    }

    async fn connection(&self, node: &Node) -> Result<Connection, String> {
        let next_idle = || node.idle.borrow_mut().pop();
        while let Some(mut connection) = next_idle() {
            if connection.ready().await.is_ok() {
                return Ok(connection);
            }
        }
        // Boxed, so that the future of every other request stays small.
        Box::pin(self.open(node))
            .await
            .map_err(|error| format!("cannot connect: {error}"))
    }

    async fn open(&self, node: &Node) -> io::Result<Connection> {
        let socket = TcpStream::connect(node.address).await?;
        socket.set_nodelay(true)?;
        match &self.tls {
            Some((connector, name)) => {
                handshake(connector.connect(name.clone(), socket).await?).await
            }
            None => handshake(socket).await,
        }
    }
}

/// The first of a host's addresses that takes a connection. Looking it up once keeps the resolver
/// out of the figures.
async fn resolve(host: &str, port: u16) -> Result<SocketAddr, String> {
    const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
    let socket = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect((host, port))).await;
    let address = socket
        .unwrap_or_else(|late| Err(late.into()))
        .and_then(|socket| socket.peer_addr());
    address.map_err(|error| format!("cannot connect to {host}, port {port}: {error}"))
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
) -> io::Result<Connection> {
    let result = Builder::new()
        .title_case_headers(true)
        .writev(false)
        .handshake(TokioIo::new(stream))
        .await;
    let (connection, driver) = result.map_err(io::Error::other)?;
    tokio::task::spawn_local(driver);
    Ok(connection)
}
