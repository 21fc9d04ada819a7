//! The connection to a running forwarder, which `concise stats` and `concise capture` share.

use anyhow::{Context, Result};
use model::port::PortName;
use protocol::net::{self, Addr, HANDSHAKE_TIMEOUT, Service};
use protocol::wire::{Channel, Message, Role};

use super::flags::{Tls, plain};

#[derive(clap::Args)]
#[group(skip)]
pub struct ObserverFlags {
    /// The address of the forwarder's control socket [default: the socket of a forwarder on this
    /// host]
    #[arg(long, value_name = "ADDR", value_parser = plain::<Addr>)]
    control: Option<Addr>,

    #[command(flatten)]
    pub tls: Tls,
}

pub struct Observer {
    addr: Addr,
    channel: Channel,
    pub ports: Vec<PortName>,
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
        Ok(Observer { addr, channel, ports: welcome.ports })
    }
}

impl Observer {
    pub async fn ask(&mut self, request: &Message) -> Result<Message> {
        let answer = async {
            self.channel.send(request).await?;
            let reply = tokio::time::timeout(HANDSHAKE_TIMEOUT, self.channel.reply()).await;
            reply.ok().context("the forwarder does not answer")?
        };
        answer.await.with_context(|| self.addr.to_string())
    }
}
