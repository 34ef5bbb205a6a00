//! Opens the socket to an app: DNS, TCP and TLS.

use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use tokio_rustls::TlsConnector;

use crate::proxy::Fault;
use crate::proxy::socket::Socket;
use crate::util::upstream::{Server, Upstream};

/// How much of a request the kernel may take before the app has room for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::proxy) enum Buffering {
    /// Several megabytes.
    Usual,
    /// For a request that is to be reported as delivered once it is written.
    Minimal,
}

pub(super) async fn connect(
    upstream: &Upstream,
    server: &Server,
    buffering: Buffering,
) -> Result<Socket, Fault> {
    let addresses: Vec<_> = lookup_host((server.host.as_str(), server.port))
        .await
        .map_err(|error| Fault::of(&error, Fault::Dns))?
        .collect();
    let stream = TcpStream::connect(addresses.as_slice())
        .await
        .map_err(|error| Fault::of(&error, Fault::Refused))?;
    stream.set_nodelay(true).map_err(|_| Fault::Terminated)?;
    if buffering == Buffering::Minimal {
        limit_unsent(&stream);
    }
    if !server.is_tls {
        return Ok(Socket::new(stream));
    }
    let name = ServerName::try_from(server.host.clone()).map_err(|_| Fault::Dns)?;
    let connector = TlsConnector::from(upstream.tls.clone().ok_or(Fault::Tls)?);
    let stream = connector.connect(name, stream).await.map_err(|error| {
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => Fault::Certificate,
            _ => Fault::Tls,
        }
    })?;
    Ok(Socket::new(stream))
}

#[cfg(target_os = "linux")]
pub(super) fn limit_unsent(stream: &TcpStream) {
    const MAX_UNSENT: u32 = 16 << 10;
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(MAX_UNSENT);
}

#[cfg(not(target_os = "linux"))]
pub(super) fn limit_unsent(_: &TcpStream) {}
