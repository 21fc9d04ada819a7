//! The messages of memif's control socket. Each has 128 bytes, and may carry one descriptor.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BufMut};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use super::ring::MAX_LOG2_SLOTS;
use super::settings::SECRET_BYTES;

const SIZE: usize = 128;
const VERSION: u16 = 2 << 8;
const NAME: &[u8] = b"Concise";
const NAME_BYTES: usize = 32;
const REASON_BYTES: usize = 96;
pub const MAX_REGIONS: usize = 256;

pub enum Message {
    Ack,
    /// The server's limits: the highest index of a ring, and the largest size of one.
    Hello {
        last_ring: u16,
        log2_slots: u8,
    },
    Init {
        id: u32,
        secret: [u8; SECRET_BYTES],
    },
    AddRegion {
        index: u16,
        size: u64,
    },
    AddRing {
        to_server: bool,
        index: u16,
        region: u16,
        offset: u32,
        log2_slots: u8,
    },
    Connect,
    Connected,
    Disconnect(String),
}

/// Writes `text` as a field of `len` bytes that ends in a zero.
fn put_padded(out: &mut Vec<u8>, text: &[u8], len: usize) {
    let kept = &text[..text.len().min(len - 1)];
    out.put_slice(kept);
    out.put_bytes(0, len - kept.len());
}

pub fn send_padded(socket: &OwnedFd, mut bytes: Vec<u8>, passed: Option<BorrowedFd>) -> Result<()> {
    bytes.resize(SIZE, 0);
    let (mut space, passed) =
        ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], passed.as_slice());
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !passed.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(passed));
    }
    net::sendmsg(socket, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

impl Message {
    pub fn send(&self, socket: &OwnedFd, passed: Option<BorrowedFd>) -> Result<()> {
        let mut body = Vec::new();
        let kind: u16 = match *self {
            Message::Ack => 1,
            Message::Hello { last_ring, log2_slots } => {
                put_padded(&mut body, NAME, NAME_BYTES);
                [VERSION, VERSION, MAX_REGIONS as u16 - 1, last_ring, last_ring]
                    .into_iter()
                    .for_each(|number| body.put_u16_ne(number));
                body.put_u8(log2_slots);
                2
            }
            Message::Init { id, secret } => {
                body.put_u16_ne(VERSION);
                body.put_u32_ne(id);
                // Mode 0 is Ethernet.
                body.put_u8(0);
                body.put_slice(&secret);
                body.put_slice(NAME);
                3
            }
            Message::AddRegion { index, size } => {
                body.put_u16_ne(index);
                body.put_u64_ne(size);
                4
            }
            Message::AddRing { to_server, index, region, offset, log2_slots } => {
                [to_server.into(), index, region]
                    .into_iter()
                    .for_each(|number| body.put_u16_ne(number));
                body.put_u32_ne(offset);
                body.put_u8(log2_slots);
                5
            }
            Message::Connect => 6,
            Message::Connected => 7,
            Message::Disconnect(ref reason) => {
                body.put_u32(0);
                put_padded(&mut body, reason.as_bytes(), REASON_BYTES);
                8
            }
        };
        send_padded(socket, [&kind.to_ne_bytes()[..], &body].concat(), passed)
    }

    /// Receives a message, and the descriptor that came with it.
    pub fn receive(socket: &OwnedFd) -> Result<(Message, Option<OwnedFd>)> {
        let (mut bytes, mut space) =
            ([0; SIZE], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = net::recvmsg(
            socket,
            &mut [IoSliceMut::new(&mut bytes)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )?;
        let passed = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut passed) => passed.next(),
            _ => None,
        });
        ensure!(received.bytes > 0, "the peer has left");
        ensure!(received.bytes == SIZE, "the peer does not speak memif");
        Ok((Message::decode(&bytes)?, passed))
    }

    fn decode(bytes: &[u8; SIZE]) -> Result<Message> {
        let mut rest = &bytes[..];
        Ok(match rest.get_u16_ne() {
            1 => Message::Ack,
            2 => {
                rest.advance(NAME_BYTES);
                let [oldest, newest, _, to_client, to_server] = [(); 5].map(|()| rest.get_u16_ne());
                ensure!(
                    (oldest..=newest).contains(&VERSION),
                    "the server does not speak memif 2.0"
                );
                Message::Hello { last_ring: to_client.min(to_server), log2_slots: rest.get_u8() }
            }
            3 => {
                let (version, id, mode) = (rest.get_u16_ne(), rest.get_u32_ne(), rest.get_u8());
                ensure!(
                    version == VERSION && mode == 0,
                    "only memif 2.0 in Ethernet mode is spoken here"
                );
                Message::Init { id, secret: std::array::from_fn(|at| rest[at]) }
            }
            4 => Message::AddRegion { index: rest.get_u16_ne(), size: rest.get_u64_ne() },
            5 => {
                let [flags, index, region] = [(); 3].map(|()| rest.get_u16_ne());
                let (offset, log2_slots) = (rest.get_u32_ne(), rest.get_u8());
                ensure!(log2_slots <= MAX_LOG2_SLOTS, "a ring is too large");
                Message::AddRing { to_server: flags & 1 != 0, index, region, offset, log2_slots }
            }
            6 => Message::Connect,
            7 => Message::Connected,
            8 => Message::Disconnect(
                String::from_utf8_lossy(&rest[4..][..REASON_BYTES]).trim_end_matches('\0').into(),
            ),
            kind => bail!("a message has the unknown kind {kind}"),
        })
    }
}
