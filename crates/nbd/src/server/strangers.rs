//! The TCP clients that have yet to show a certificate.
//!
//! They do not count against the limit on connections, so they cannot keep others out. When there are too many, a
//! newcomer displaces the oldest from the address that has the most.

use std::collections::HashMap;
use std::future::pending;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

use super::log_departure;
use super::starttls::{self, Admitted};
use crate::ServerTls;
use crate::transport::Socket;

const MAX_STRANGERS: usize = 128;

/// Dropping it closes their connections.
pub struct Strangers {
    patience: Duration,
    tasks: JoinSet<Option<Admitted>>,
    /// Oldest first.
    waiting: Vec<(Option<IpAddr>, AbortHandle)>,
}

impl Strangers {
    pub fn new(patience: Duration) -> Self {
        Self { patience, tasks: JoinSet::new(), waiting: Vec::new() }
    }

    pub fn add(&mut self, socket: Socket, tls: Rc<ServerTls>) {
        self.waiting.retain(|(_, task)| !task.is_finished());
        if self.waiting.len() >= MAX_STRANGERS {
            self.displace_one();
        }
        let (address, peer, patience) = (socket.peer_ip(), socket.peer(), self.patience);
        let task = self.tasks.spawn_local(async move {
            let late = || io::Error::new(io::ErrorKind::TimedOut, "it did not finish the TLS handshake in time");
            let outcome = timeout(patience, starttls::admit(&tls, socket, &peer)).await.unwrap_or_else(|_| Err(late()));
            outcome.unwrap_or_else(|error| {
                log_departure(&peer, Err(error));
                None
            })
        });
        self.waiting.push((address, task));
    }

    /// Waits for one to show a good certificate. Safe to cancel.
    pub async fn next_admitted(&mut self) -> Admitted {
        while let Some(ended) = self.tasks.join_next().await {
            if let Ok(Some(admitted)) = ended {
                return admitted;
            }
        }
        pending().await
    }

    fn displace_one(&mut self) {
        let mut counts = HashMap::<_, usize>::new();
        for (address, _) in &self.waiting {
            *counts.entry(*address).or_default() += 1;
        }
        let most = counts.values().max();
        if let Some(index) = self.waiting.iter().position(|(address, _)| counts.get(address) == most) {
            let (address, task) = self.waiting.remove(index);
            task.abort();
            tracing::debug!("too many TLS handshakes are unfinished, so one from {address:?} was closed");
        }
    }
}
