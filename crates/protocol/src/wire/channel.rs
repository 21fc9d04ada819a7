//! Sends and receives messages over a stream. In this file a *frame* is one message with its header
//! and checksum, not an Ethernet frame.
//!
//! Each frame has a sequence number. A forwarder starts its numbers at random, and after the hello
//! a client must continue from the forwarder's number. So neither one frame nor a whole connection
//! can be replayed.

use std::io::{Cursor, ErrorKind};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::time::timeout;

use super::message::{Hello, Message, Role, VERSION, Welcome};
use super::owner::Claim;
use crate::net::{self, HANDSHAKE_TIMEOUT, Stream};

pub const MAX_PAYLOAD: usize = 16 << 20;

/// The bytes of a frame's header: the payload's length, the sequence number and the kind.
const HEADER: usize = 9;

/// How long a frame may take to be read or written, once it has begun.
const FRAME_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Channel {
    input: BufReader<ReadHalf<Stream>>,
    output: Output,
    /// The sequence number of the next frame to send.
    next_number: u32,
    /// The sequence number that the next frame to arrive must have. A client has `None` until the
    /// forwarder's first frame.
    expected: Option<u32>,
}

struct Output {
    stream: WriteHalf<Stream>,
    /// The queued frames, and how much of them has been written.
    queued: Cursor<Vec<u8>>,
}

impl Output {
    /// Writes what is queued. If the future is dropped, the next call goes on where it stopped.
    async fn write(&mut self) -> Result<()> {
        self.stream.write_all_buf(&mut self.queued).await?;
        self.queued = Cursor::default();
        Ok(self.stream.flush().await?)
    }
}

/// Appends `message` to `out`, as a frame with the sequence number `number`.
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
    fn new(stream: Stream, next_number: u32, expected: Option<u32>) -> Channel {
        let (input, stream) = tokio::io::split(stream);
        let output = Output { stream, queued: Cursor::default() };
        Channel { input: BufReader::new(input), output, next_number, expected }
    }

    /// Opens a client's end of a connection: sends the hello, and returns the forwarder's welcome.
    pub async fn open(
        stream: Stream,
        role: Role,
        claim: Option<Claim>,
    ) -> Result<(Channel, Welcome)> {
        let mut channel = Channel::new(stream, 0, None);
        channel.send(&Message::Hello(Hello { version: VERSION, role, claim })).await?;
        let reply = timeout(HANDSHAKE_TIMEOUT, channel.reply())
            .await
            .ok()
            .context("the forwarder does not answer")?;
        // Under TLS 1.3 a client learns only at its first read that its certificate was refused.
        let Message::Welcome(welcome) = reply.map_err(net::explain)? else {
            bail!("the peer is not a forwarder: it did not answer the hello with a welcome")
        };
        channel.next_number = channel.expected.expect("the welcome has been received");
        Ok((channel, welcome))
    }

    /// Opens a forwarder's end of a connection. The first message that it sends must answer the
    /// client's hello.
    pub fn accept(stream: Stream) -> Channel {
        Channel::new(stream, daemon::random::unique() as u32, Some(0))
    }

    /// Answers the hello. The client must then continue from this end's sequence number.
    pub async fn welcome(&mut self, welcome: Welcome) -> Result<()> {
        self.send(&Message::Welcome(welcome)).await?;
        self.expected = Some(self.next_number);
        Ok(())
    }

    /// Buffers a message, which the next flush or [`send`](Self::send) sends.
    pub fn queue(&mut self, message: &Message) {
        put_frame(self.output.queued.get_mut(), self.next_number, message);
        self.next_number = self.next_number.wrapping_add(1);
    }

    /// Sends what is queued, but stops early if input arrives. It has no timeout, because a peer
    /// that is busy with one message does not read the next.
    pub async fn flush_until_readable(&mut self) -> Result<()> {
        tokio::select! {
            biased;
            written = self.output.write() => written,
            _ = self.input.fill_buf() => Ok(()),
        }
    }

    pub async fn send(&mut self, message: &Message) -> Result<()> {
        self.queue(message);
        timeout(FRAME_TIMEOUT, self.output.write())
            .await
            .ok()
            .context("the peer has stopped reading")?
    }

    /// Waits for input without consuming it. Returns `false` if the stream has ended.
    pub async fn readable(&mut self) -> Result<bool> {
        match self.input.fill_buf().await {
            // A TLS peer may close the connection without a `close_notify` alert.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
            filled => Ok(!filled?.is_empty()),
        }
    }

    /// Returns the next message, or `None` if the stream has ended between frames.
    pub async fn receive(&mut self) -> Result<Option<Message>> {
        if !self.readable().await? {
            return Ok(None);
        }
        timeout(FRAME_TIMEOUT, self.read_frame())
            .await
            .ok()
            .context("the peer stalled in the middle of a message")?
            .map(Some)
    }

    /// Returns the next message. A refusal or the end of the stream is an error.
    pub async fn reply(&mut self) -> Result<Message> {
        match self.receive().await?.context("the peer closed the connection")? {
            Message::Refusal(refusal) => Err(refusal.into()),
            message => Ok(message),
        }
    }

    async fn read_frame(&mut self) -> Result<Message> {
        let cut_short = "a message is cut short";
        let mut header = [0; HEADER];
        self.input.read_exact(&mut header).await.context(cut_short)?;
        let mut fields = &header[..];
        let len = fields.get_u32_le() as usize;
        let number = fields.get_u32_le();
        let kind = fields.get_u8();
        ensure!(
            len <= MAX_PAYLOAD,
            "a message claims {len} bytes, but the limit is {MAX_PAYLOAD}; \
             the peer may not speak the control protocol, as an --api socket does not"
        );
        // The buffer grows with the bytes that arrive, not with the length that the header claims.
        let mut payload = Vec::new();
        (&mut self.input).take(len as u64).read_to_end(&mut payload).await?;
        let sum = self.input.read_u32_le().await.context(cut_short)?;
        ensure!(
            sum == crc32c::crc32c_append(crc32c::crc32c(&header), &payload),
            "a message's checksum is wrong"
        );
        let expected = self.expected.unwrap_or(number);
        ensure!(number == expected, "a message has sequence number {number} instead of {expected}");
        self.expected = Some(number.wrapping_add(1));
        Message::decode(kind, Bytes::from(payload))
    }
}
