//! A listening socket, from binding to a close that resets no client.

use std::net::{self, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;
use std::{io, pin};

use ipnet::IpNet;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::util::limits::{files, warn_throttled};

pub(super) const BACKLOG: i32 = 4096;
/// Time for handshakes that have begun on a shared port to end, before its socket closes.
const HANDSHAKE_GRACE: Duration = Duration::from_millis(300);

pub(crate) struct Listener {
    socket: Socket,
    pub(crate) address: SocketAddr,
    pub(crate) is_tls: bool,
    is_shared: bool,
    /// The peers whose connections begin with a PROXY header.
    pub(crate) balancers: Vec<IpNet>,
    /// Its clients are served also when traffic has used up its files.
    pub(crate) is_admin: bool,
}

impl Listener {
    /// With `is_shared`, another process may listen on the same port. Such a socket takes no
    /// connections until [`Self::listen`], so a start that fails costs the other process none.
    pub(crate) fn bind(address: SocketAddr, is_tls: bool, is_shared: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(is_shared)?;
        socket.bind(&address.into())?;
        if !is_shared {
            socket.listen(BACKLOG)?;
        }
        Self::over(socket, is_tls, is_shared)
    }

    /// The socket that a service manager has put on standard input.
    pub(crate) fn inherit(is_tls: bool) -> io::Result<Self> {
        let socket = Socket::from(io::stdin().as_fd().try_clone_to_owned()?);
        if socket.peer_addr().is_ok() {
            return Err(io::Error::other("it is a single connection"));
        }
        Self::over(socket, is_tls, false)
    }

    fn over(socket: Socket, is_tls: bool, is_shared: bool) -> io::Result<Self> {
        let address = socket
            .local_addr()?
            .as_socket()
            .ok_or_else(|| io::Error::other("it is no TCP socket"))?;
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            address,
            is_tls,
            is_shared,
            balancers: Vec::new(),
            is_admin: false,
        })
    }

    /// From now on, the kernel queues connections for this socket.
    pub(crate) fn listen(&self) -> io::Result<()> {
        self.socket.listen(BACKLOG)
    }

    pub(crate) fn url(&self) -> String {
        format!(
            "{}://{}",
            if self.is_tls { "https" } else { "http" },
            self.address
        )
    }

    /// Gives each connection to `take`, until told to stop.
    pub(super) async fn accept(
        self,
        mut stopped: watch::Receiver<bool>,
        take: impl Fn(net::TcpStream, SocketAddr),
    ) -> io::Result<()> {
        let socket = TcpListener::from_std(self.socket.into())?;
        let mut closing = pin::pin!(async {
            let _ = stopped.changed().await;
            if self.is_shared && drop_new_syns(&socket) {
                tokio::time::sleep(HANDSHAKE_GRACE).await;
            }
        });
        loop {
            let accepted = tokio::select! {
                accepted = socket.accept() => accepted,
                () = &mut closing => break,
            };
            match accepted.and_then(|(stream, address)| Ok((stream.into_std()?, address))) {
                Ok((stream, address)) => take(stream, address),
                Err(error) if files::ran_out(&error) && files::close_spare() => {}
                Err(error) => {
                    warn_throttled!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        // Closing would reset the connections that the kernel has already queued for us.
        let socket = socket2::SockRef::from(&socket);
        for (stream, address) in std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize)
        {
            if let (Ok(()), Some(address)) = (stream.set_nonblocking(true), address.as_socket()) {
                take(stream.into(), address);
            }
        }
        Ok(())
    }
}

/// Makes the socket ignore new connections, and says whether it does.
///
/// Linux ties a connection to one of a port's sockets at its first packet, and resets it if that
/// socket closes. A first packet that is dropped is sent again, and then finds the other socket.
#[cfg(target_os = "linux")]
fn drop_new_syns(socket: &TcpListener) -> bool {
    use socket2::SockFilter;
    const LOAD_BYTE: u16 = 0x30;
    const JUMP_IF_SET: u16 = 0x45;
    const KEEP_BYTES: u16 = 0x06;
    const TCP_FLAGS: u32 = 13;
    const SYN: u32 = 0x02;
    // With this setting the kernel moves such connections by itself, with no delay.
    let migrates = std::fs::read("/proc/sys/net/ipv4/tcp_migrate_req")
        .is_ok_and(|value| value.starts_with(b"1"));
    let program = [
        SockFilter::new(LOAD_BYTE, 0, 0, TCP_FLAGS),
        SockFilter::new(JUMP_IF_SET, 0, 1, SYN),
        SockFilter::new(KEEP_BYTES, 0, 0, 0),
        SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
    ];
    if migrates {
        return false;
    }
    if let Err(error) = socket2::SockRef::from(socket).attach_filter(&program) {
        tracing::warn!(%error, "closing the port may reset a connection");
        return false;
    }
    true
}

#[cfg(not(target_os = "linux"))]
fn drop_new_syns(_: &TcpListener) -> bool {
    false
}
