//! Hands each accepted connection to the worker that has the fewest.

use std::net::{self, IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::{mpsc, watch};

use super::overload::{self, Shortage};
use super::{Listener, Slot, is_among};
use crate::util::limits::files::{Files, Purpose};
use crate::util::limits::warn_throttled;

pub(super) struct Accepted {
    pub(super) stream: net::TcpStream,
    pub(super) address: IpAddr,
    pub(super) is_tls: bool,
    pub(super) is_from_balancer: bool,
    pub(super) slot: Slot,
    pub(super) file: Files,
}

/// A worker's queue of accepted connections, and the number that it has open.
#[derive(Clone)]
pub(super) struct AcceptQueue {
    pub(super) sender: mpsc::Sender<Accepted>,
    pub(super) open: Arc<AtomicUsize>,
}

pub(super) async fn accept(
    mut listener: Listener,
    queues: Vec<AcceptQueue>,
    max_open: usize,
    stopped: watch::Receiver<bool>,
) {
    let is_tls = listener.is_tls;
    let is_admin = listener.is_admin;
    let balancers = std::mem::take(&mut listener.balancers);
    let reserve = || {
        let total: usize = queues.iter().map(|queue| queue.open.load(Relaxed)).sum();
        if total >= max_open {
            return Err(Shortage::Connections);
        }
        let least_busy = queues.iter().min_by_key(|queue| queue.open.load(Relaxed));
        let queue = least_busy.ok_or(Shortage::Connections)?;
        let file = if is_admin {
            Files::for_admin(total)
        } else {
            Files::take(1, Purpose::Client)
        };
        let Some(file) = file else {
            warn_throttled!("turned a client away for lack of files (`ulimit -n`)");
            return Err(Shortage::Files);
        };
        Ok((queue, file))
    };
    let assign = |stream: net::TcpStream, address: SocketAddr| match reserve() {
        Ok((queue, file)) => {
            let address = address.ip().to_canonical();
            let slot = Slot::take(&queue.open);
            let is_from_balancer = is_among(&balancers, address);
            let _ = queue.sender.try_send(Accepted {
                stream,
                address,
                is_tls,
                is_from_balancer,
                slot,
                file,
            });
        }
        Err(_) if is_tls => {}
        Err(shortage) => overload::reject(stream, shortage),
    };
    if let Err(error) = listener.accept(stopped, assign).await {
        tracing::error!(%error, "cannot accept connections");
    }
}
