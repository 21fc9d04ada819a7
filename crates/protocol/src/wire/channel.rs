//! Messages in frames, over a stream.
//!
//! Each frame has a number. A forwarder starts its count at random, and after the hello a client must
//! take it up, so neither a frame nor a whole conversation can be played again.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::message::{Hello, Message, Role, VERSION, Welcome};
use crate::net::{self, HANDSHAKE, Stream};

pub const MAX_PAYLOAD: usize = 16 << 20;

/// Length, number and kind.
const HEADER: usize = 9;

/// How long a frame may take, once it has begun.
const FRAME_TIME: Duration = Duration::from_secs(60);

pub struct Channel {
    stream: BufReader<Stream>,
    out: Vec<u8>,
    /// The numbers of the next frames.
    sent: u32,
    expected: Option<u32>,
}

pub fn put_frame(out: &mut Vec<u8>, number: u32, message: &Message) {
    let start = out.len();
    out.put_bytes(0, HEADER);
    let kind = message.encode(out);
    let len = out.len() - start - HEADER;
    let mut header = &mut out[start..];
    header.put_u32_le(len as u32);
    header.put_u32_le(number);
    header.put_u8(kind);
    out.put_u32_le(crc32c::crc32c(&out[start..]));
}

impl Channel {
    /// A client's end: says hello, and returns the answer.
    pub async fn open(stream: Stream, role: Role) -> Result<(Channel, Welcome)> {
        let mut channel =
            Channel { stream: BufReader::new(stream), out: Vec::new(), sent: 0, expected: None };
        channel.send(&Message::Hello(Hello { version: VERSION, role })).await?;
        let reply = timeout(HANDSHAKE, channel.reply()).await.ok().context("it does not answer")?;
        // Under TLS 1.3 a client learns only now that its certificate was refused.
        let Message::Welcome(welcome) = reply.map_err(net::explain)? else {
            bail!("it is no forwarder")
        };
        channel.sent = channel.expected.expect("a frame has come");
        Ok((channel, welcome))
    }

    /// A forwarder's end. Its first message must be the answer to a hello.
    pub fn accept(stream: Stream) -> Channel {
        Channel {
            stream: BufReader::new(stream),
            out: Vec::new(),
            sent: fastrand::u32(..),
            expected: Some(0),
        }
    }

    pub async fn welcome(&mut self, welcome: Welcome) -> Result<()> {
        self.send(&Message::Welcome(welcome)).await?;
        self.expected = Some(self.sent);
        Ok(())
    }

    /// Frames a message, to go with the next [`flush`](Self::flush).
    pub fn queue(&mut self, message: &Message) {
        put_frame(&mut self.out, self.sent, message);
        self.sent = self.sent.wrapping_add(1);
    }

    pub async fn flush(&mut self) -> Result<()> {
        let out = std::mem::take(&mut self.out);
        let write = async { self.stream.write_all(&out).await.and(self.stream.flush().await) };
        Ok(timeout(FRAME_TIME, write).await.ok().context("it has stopped reading")??)
    }

    pub async fn send(&mut self, message: &Message) -> Result<()> {
        self.queue(message);
        self.flush().await
    }

    /// Waits until something comes or the stream ends, and takes nothing.
    pub async fn readable(&mut self) -> Result<bool> {
        match tokio::io::AsyncBufReadExt::fill_buf(&mut self.stream).await {
            // A TLS peer need not say goodbye.
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Ok(false),
            filled => Ok(!filled?.is_empty()),
        }
    }

    /// The next message, or `None` if the stream has ended between frames.
    pub async fn receive(&mut self) -> Result<Option<Message>> {
        if !self.readable().await? {
            return Ok(None);
        }
        timeout(FRAME_TIME, self.read_frame()).await.ok().context("a frame stalled")?.map(Some)
    }

    /// The next message, which must come and be no refusal.
    pub async fn reply(&mut self) -> Result<Message> {
        match self.receive().await?.context("it closed the connection")? {
            Message::Refusal(refusal) => Err(refusal.into()),
            message => Ok(message),
        }
    }

    async fn read_frame(&mut self) -> Result<Message> {
        let cut = "a frame is cut short";
        let mut header = [0; HEADER];
        self.stream.read_exact(&mut header).await.context(cut)?;
        let mut fields = &header[..];
        let (len, number, kind) =
            (fields.get_u32_le() as usize, fields.get_u32_le(), fields.get_u8());
        ensure!(
            len <= MAX_PAYLOAD,
            "a frame claims {len} bytes, and the most is {MAX_PAYLOAD}; is this the control protocol?"
        );
        // The buffer grows with what arrives, not with what is claimed.
        let mut payload = Vec::new();
        (&mut self.stream).take(len as u64).read_to_end(&mut payload).await?;
        let sum = self.stream.read_u32_le().await.context(cut)?;
        ensure!(
            sum == crc32c::crc32c_append(crc32c::crc32c(&header), &payload),
            "a frame's checksum is wrong"
        );
        let expected = self.expected.unwrap_or(number);
        ensure!(number == expected, "frame {number} came where {expected} was due");
        self.expected = Some(number.wrapping_add(1));
        Message::decode(kind, Bytes::from(payload))
    }
}
