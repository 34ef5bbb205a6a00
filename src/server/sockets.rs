//! The sockets that the flags ask for.

use std::io::{Error, ErrorKind};

use super::StartError;
use super::options::{DEFAULT_LISTEN, Options, Scheme};
use crate::proxy::worker::Listener;

/// The sockets of a gateway that has yet to start. Port 0 has become a real port by now.
pub(crate) struct Sockets {
    pub(super) public: Vec<Listener>,
    pub(super) admin: Listener,
}

impl Sockets {
    pub(crate) fn bind(options: &Options) -> Result<Self, StartError> {
        let bind = |address, flag, is_tls| {
            Listener::bind(address, is_tls, options.shares_ports()).map_err(|error| match error.kind() {
                ErrorKind::AddrInUse if options.shares_ports() => {
                    let hint = format!("{error}; only a process with --reuse-port or --take-over shares its ports");
                    StartError::Listen(address, flag, Error::other(hint))
                }
                _ => StartError::Listen(address, flag, error),
            })
        };
        let has_other = options.tls_listen.is_some() || options.stdin_socket.is_some();
        let plain = match options.listen {
            None if !has_other => DEFAULT_LISTEN.parse().ok(),
            given => given,
        };
        let mut public = Vec::new();
        if let Some(address) = plain {
            public.push(bind(address, "--listen", false)?);
        }
        if let Some(address) = options.tls_listen {
            public.push(bind(address, "--tls-listen", true)?);
        }
        if let Some(scheme) = options.stdin_socket {
            public.push(Listener::inherit(scheme == Scheme::Https).map_err(StartError::Inherit)?);
        }
        for listener in &mut public {
            listener.balancers.clone_from(&options.proxy_protocol);
        }

        let mut admin = bind(options.admin_listen, "--admin-listen", false)?;
        admin.is_admin = true;
        // The kernel would let shared sockets split one port between the public and the admin API.
        if public
            .iter()
            .any(|listener| listener.address == admin.address)
        {
            return Err(StartError::Listen(
                admin.address,
                "--admin-listen",
                ErrorKind::AddrInUse.into(),
            ));
        }
        Ok(Self { public, admin })
    }

    pub(crate) fn public(&self) -> &[Listener] {
        &self.public
    }

    pub(super) fn listen(&self) -> std::io::Result<()> {
        self.public
            .iter()
            .chain([&self.admin])
            .try_for_each(Listener::listen)
    }
}
