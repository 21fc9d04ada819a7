//! The fragmentation of IPv4 packets (RFC 791).

use super::bytes::{be16, set_be16};
use super::checksum::Checksum;
use super::ethernet::Ethernet;
use super::ip::{DONT_FRAGMENT, Ip, MORE_FRAGMENTS, OFFSET};
use super::options::blank_uncopied;

/// A frame whose packet may be fragmented.
#[derive(Clone, Copy)]
pub struct Fragmentable<'a> {
    /// The frame up to the end of its IP header, and the offset of that header.
    headers: &'a [u8],
    network: usize,
    payload: &'a [u8],
}

impl<'a> Fragmentable<'a> {
    pub fn of(frame: &'a [u8]) -> Option<Self> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let Ip::V4(header, payload) = ethernet.ip().ok()?? else { return None };
        let network = frame.len() - ethernet.payload.len();
        let headers = &frame[..network + 4 * usize::from(header[0] & 0xf)];
        let flags = be16(header, 6);
        let end = 8 * usize::from(flags & OFFSET) + payload.len();
        (flags & DONT_FRAGMENT == 0 && end <= 0xffff).then_some(Self { headers, network, payload })
    }

    /// The bytes of payload in each fragment but the last. The least MTU, 68, leaves room for 8.
    fn step(self, mtu: usize) -> usize {
        (mtu.saturating_sub(self.headers.len() - self.network) / 8).max(1) * 8
    }

    pub fn count(self, mtu: usize) -> usize {
        self.payload.len().div_ceil(self.step(mtu)).max(1)
    }

    /// The length of the frame of fragment `index`.
    pub fn len(self, mtu: usize, index: usize) -> usize {
        self.headers.len() + self.step(mtu).min(self.payload.len() - index * self.step(mtu))
    }

    /// Writes fragment `index` to `frame`, which has just that length.
    pub fn write(self, mtu: usize, index: usize, frame: &mut [u8]) {
        let (headers, payload) = frame.split_at_mut(self.headers.len());
        let start = index * self.step(mtu);
        let end = start + payload.len();
        headers.copy_from_slice(self.headers);
        payload.copy_from_slice(&self.payload[start..end]);

        let header = &mut headers[self.network..];
        if index > 0 {
            blank_uncopied(&mut header[20..]);
        }
        let flags = be16(header, 6) + (start / 8) as u16;
        let more = if end < self.payload.len() { MORE_FRAGMENTS } else { 0 };
        finish_header(header, payload.len(), flags | more);
    }
}

/// Gives the IPv4 header of a fragment its length, its word of flags and its checksum.
pub(crate) fn finish_header(header: &mut [u8], payload_len: usize, flags: u16) {
    set_be16(header, 2, (header.len() + payload_len) as u16);
    set_be16(header, 6, flags);
    Checksum::default().fill_in(header, 10);
}
