//! UDP fragmentation offload, by which a guest leaves it to us to cut a datagram into IP fragments.

use super::bytes::set_be16;
use super::checksum::Checksum;
use super::ethernet::Ethernet;
use super::fragment::finish_header;
use super::ip::{IPV6_FRAGMENT, Ip, MORE_FRAGMENTS, UDP};

const IPV6_HEADER: usize = 40;
const FRAGMENT_HEADER: usize = 8;

/// How one frame is cut.
#[derive(Clone, Copy, Debug)]
pub struct Ufo {
    /// Where the IP header and the UDP header start.
    network: usize,
    transport: usize,
    /// The bytes of the datagram in each fragment but the last.
    step: usize,
    /// In IPv6, the offset of the byte that names UDP as the next header, and the identification.
    ipv6: Option<(usize, u32)>,
}

impl Ufo {
    /// Returns `None` unless `frame` has a datagram at `transport` that is longer than `size`.
    pub fn of(frame: &[u8], transport: usize, size: usize, id: u32) -> Option<Ufo> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let network = frame.len() - ethernet.payload.len();
        let step = size & !7;
        let ipv6 = match ethernet.ip().ok()?? {
            Ip::V4(..) => None,
            Ip::V6(..) => Some((last_next_header(frame, network, transport)?, id)),
        };
        let needs_cutting = step > 0 && (step + 1..=0xffff).contains(&(frame.len() - transport));
        needs_cutting.then_some(Ufo { network, transport, step, ipv6 })
    }

    fn headers(self) -> usize {
        self.transport + self.ipv6.map_or(0, |_| FRAGMENT_HEADER)
    }

    pub fn longest(self) -> usize {
        self.headers() + self.step
    }

    /// Does for a datagram what [`crate::offload::Offload::segment`] does for TCP.
    pub fn fragment<'a>(
        self,
        frame: &[u8],
        index: usize,
        reserve: impl FnOnce(usize) -> &'a mut [u8],
    ) -> bool {
        let Ufo { network, transport, step, ipv6 } = self;
        let (headers, datagram) = frame.split_at(transport);
        let offset = index * step;
        let part = datagram.chunks(step).nth(index).unwrap_or_default();
        let more = offset + step < datagram.len();
        let len = self.headers() + part.len();
        let out = reserve(len);
        if out.len() != len {
            return more;
        }
        out[..transport].copy_from_slice(headers);
        out[self.headers()..].copy_from_slice(part);
        if index == 0 {
            // In UDP, a checksum of zero means that there is none.
            let sum = !Checksum::default().bytes(datagram).fold();
            set_be16(out, self.headers() + 6, if sum == 0 { 0xffff } else { sum });
        }
        if let Some((next_header, id)) = ipv6 {
            out[next_header] = IPV6_FRAGMENT;
            set_be16(out, network + 4, (len - network - IPV6_HEADER) as u16);
            let header = &mut out[transport..][..FRAGMENT_HEADER];
            header[..2].copy_from_slice(&[UDP, 0]);
            set_be16(header, 2, offset as u16 | u16::from(more));
            header[4..].copy_from_slice(&id.to_be_bytes());
        } else {
            let flags = (offset / 8) as u16 | if more { MORE_FRAGMENTS } else { 0 };
            finish_header(&mut out[network..transport], part.len(), flags);
        }
        more
    }
}

/// Follows the extension headers of the IPv6 packet at `network` as far as `transport`.
fn last_next_header(frame: &[u8], network: usize, transport: usize) -> Option<usize> {
    let mut field = network + 6;
    let mut next = network + IPV6_HEADER;
    while next < transport {
        field = next;
        next += 8 * (1 + usize::from(*frame.get(next + 1)?));
    }
    (next == transport).then_some(field)
}
