//! The connection to a running forwarder, which `concise stats`, `capture` and `port` share.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use model::port::PortName;
use protocol::net::{self, Addr, HANDSHAKE_TIMEOUT, STALL_TIMEOUT, Service};
use protocol::stats::Stats;
use protocol::wire::{Channel, Features, Message, Role};

use super::flags::{Tls, plain};

#[derive(clap::Args)]
#[group(skip)]
pub struct ObserverFlags {
    /// The address of the forwarder's control socket [default: the socket of a forwarder on this
    /// host]
    #[arg(long, value_name = "ADDR", global = true, value_parser = plain::<Addr>)]
    control: Option<Addr>,

    #[command(flatten)]
    pub tls: Tls,
}

pub struct Observer {
    addr: Addr,
    channel: Channel,
    pub ports: Vec<PortName>,
    pub features: Features,
}

impl ObserverFlags {
    pub async fn connect(&self) -> Result<Observer> {
        let security = self.tls.security(&self.control)?;
        let addr = self.control.clone().unwrap_or_else(|| Service::Control.find_local());
        let stream = net::connect(&addr, &security)
            .await
            .context("no forwarder answers (--control names its address)")?;
        let (channel, welcome) =
            Channel::open(stream, Role::Observer, None).await.with_context(|| addr.to_string())?;
        Ok(Observer {
            addr,
            channel,
            ports: welcome.ports.names.to_vec(),
            features: welcome.features,
        })
    }
}

impl Observer {
    pub fn is_local(&self) -> bool {
        matches!(self.addr, Addr::Unix(_))
    }

    /// Returns the counters, and the forwarder's own JSON for them.
    pub async fn stats(&mut self) -> Result<(Stats, Bytes)> {
        let Message::Stats(json) = self.ask(&Message::AskStats).await? else {
            bail!("the forwarder answered a request for counters with another message")
        };
        Ok((serde_json::from_slice(&json)?, json))
    }

    pub async fn ask(&mut self, request: &Message) -> Result<Message> {
        // A NIC may take many seconds to start.
        let patience =
            if let Message::ChangePorts(_) = request { STALL_TIMEOUT } else { HANDSHAKE_TIMEOUT };
        let answer = async {
            self.channel.send(request).await?;
            let reply = tokio::time::timeout(patience, self.channel.reply()).await;
            reply.ok().context("the forwarder does not answer")?
        };
        answer.await.with_context(|| self.addr.to_string())
    }
}
