//! The TLS handshakes that a socket has under way. They have an allowance of their own, in which
//! the oldest gives way, so that clients without a certificate cannot keep others out.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::peer::Peer;
use super::stream::{HANDSHAKE_TIMEOUT, Stream};

const MAX_HANDSHAKES: usize = 1024;

#[derive(Default)]
pub struct Handshakes {
    running: JoinSet<Result<(Stream, Peer)>>,
    /// The same handshakes, the oldest first. Some may have ended.
    by_age: VecDeque<AbortHandle>,
}

impl Handshakes {
    pub fn start(&mut self, acceptor: TlsAcceptor, (stream, host): (Stream, Peer)) {
        if self.by_age.len() == MAX_HANDSHAKES {
            self.by_age.retain(|handshake| !handshake.is_finished());
        }
        if self.by_age.len() == MAX_HANDSHAKES {
            self.by_age.pop_front().iter().for_each(AbortHandle::abort);
        }
        self.by_age.push_back(self.running.spawn(async move {
            let accepted = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await;
            let stream = accepted.ok().context("the handshake timed out")??;
            let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
            let peer = chain.first().and_then(Peer::with).unwrap_or(host);
            Ok((Box::new(stream) as Stream, peer))
        }));
    }

    /// Waits for a handshake to succeed or fail. Returns `None` if none is under way.
    pub async fn next(&mut self) -> Option<Result<(Stream, Peer)>> {
        loop {
            if let Ok(outcome) = self.running.join_next().await? {
                return Some(outcome);
            }
        }
    }
}
