//! The offloads that the kernel leaves to a NIC, done in software: finishing a checksum, and
//! segmenting a large frame.

use super::buffer::Frame;
use super::checksum::finish_checksum;
use super::ethernet::Ethernet;
use super::ip::{TCP, UDP};
use super::segment::{Layout, Segmentation, TCP_CWR};
use super::tso::Tso;
use super::ufo::Ufo;

/// The size of the `virtio_net_hdr` that comes before each frame.
pub const HEADER: usize = 10;

/// The flag and the kinds of segmentation of a `virtio_net_hdr`.
const NEEDS_CHECKSUM: u8 = 1;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP_L4: u8 = 5;
const GSO_ECN: u8 = 0x80;

const SCTP: u8 = 132;
const TCP_CHECKSUM: usize = 16;
const UDP_CHECKSUM: usize = 6;

/// A frame with shorter segments is not kept whole, so that no frame stands for more than 256.
const MIN_TSO_SEGMENT: usize = 256;

/// The offloads that a `virtio_net_hdr` requests for its frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offload {
    /// Where the transport header starts, if its checksum is unfinished.
    start: Option<usize>,
    /// The offset of the checksum field in the transport header. The kernel leaves the sum of the
    /// pseudo-header in that field.
    offset: usize,
    segmentation: Option<Segmentation>,
    ufo: Option<Ufo>,
}

impl Offload {
    pub fn parse(header: &[u8; HEADER]) -> Offload {
        let field = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        let classic_ecn = header[1] & GSO_ECN != 0;
        let segmentation = match (header[1] & !GSO_ECN, field(4)) {
            (GSO_TCPV4 | GSO_TCPV6, size @ 1..) => {
                Some(Segmentation { tcp: true, classic_ecn, size })
            }
            (GSO_UDP_L4, size @ 1..) => Some(Segmentation { tcp: false, classic_ecn, size }),
            _ => None,
        };
        let start = (header[0] & NEEDS_CHECKSUM != 0).then(|| field(6));
        Offload { start, offset: field(8), segmentation, ufo: None }
    }

    /// The offloads of a frame whose outermost transport checksum is unfinished. DPDK's vhost driver
    /// keeps no more than that of a guest's header, and the size of any parts.
    pub fn of_unfinished(frame: &[u8]) -> Offload {
        let find = || {
            let transport = Ethernet::parse(frame).ok()?.ip().ok()??.transport().ok()?;
            let start = transport.bytes.as_ptr().addr() - frame.as_ptr().addr();
            let offset = match transport.protocol {
                TCP => TCP_CHECKSUM,
                UDP => UDP_CHECKSUM,
                SCTP => 8,
                _ => return None,
            };
            Some(Offload { start: Some(start), offset, ..Offload::default() })
        };
        find().unwrap_or_default()
    }

    /// The same for a frame that is to be cut into parts of `size` bytes: TCP into segments, and UDP
    /// into fragments, which in IPv6 get the identification `id`.
    pub fn of_large(frame: &[u8], size: usize, id: u32) -> Offload {
        let mut offload = Offload::of_unfinished(frame);
        match (offload.start_in(frame), offload.offset) {
            // virtio has no feature for accurate ECN, so a guest segments such frames itself.
            (Some(_), TCP_CHECKSUM) if size > 0 => {
                offload.segmentation = Some(Segmentation { tcp: true, classic_ecn: true, size });
            }
            (Some(start), UDP_CHECKSUM) => offload.ufo = Ufo::of(frame, start, size, id),
            _ => {}
        }
        offload
    }

    /// Describes `frame` if it may cross the forwarder whole: it is TCP, in no tunnel or in one over
    /// UDP, and has more than one segment.
    ///
    /// The kernel would clear CWR on all segments but the first, which is wrong for accurate ECN. So
    /// a frame with that flag must be segmented here.
    pub fn tso(&self, frame: &[u8]) -> Option<Tso> {
        let (segmentation, transport) = (self.segmentation?, self.start?);
        let layout = self.layout(frame)?;
        let is_plain = segmentation.tcp
            && self.offset == TCP_CHECKSUM
            && frame[transport + 13] & TCP_CWR == 0
            && (MIN_TSO_SEGMENT..frame.len() - layout.payload).contains(&segmentation.size);
        let tso = Tso {
            network: layout.network()?,
            transport,
            payload: layout.payload,
            segment: segmentation.size,
        };
        is_plain.then_some(tso)
    }

    /// Where the transport header starts, if its checksum is unfinished and lies inside `frame`.
    fn start_in(&self, frame: &[u8]) -> Option<usize> {
        self.start.filter(|start| start + self.offset + 2 <= frame.len())
    }

    fn layout(&self, frame: &[u8]) -> Option<Layout> {
        Layout::of(frame, self.start_in(frame)?, self.segmentation?)
    }

    /// The length of the longest segment of `frame`.
    #[inline]
    pub fn longest(&self, frame: &[u8]) -> usize {
        if let Some(ufo) = self.ufo {
            return ufo.longest();
        }
        let longest = self
            .layout(frame)
            .zip(self.segmentation)
            .map(|(layout, each)| layout.payload + each.size);
        longest.map_or(frame.len(), |longest| longest.min(frame.len()))
    }

    /// Finishes the checksum of `frame` in place, and leaves the frame whole.
    pub fn finish_checksum(&self, frame: &mut [u8]) {
        if let Some(start) = self.start_in(frame) {
            finish_checksum(&mut frame[start..], self.offset);
        }
    }

    /// Adjusts the offsets after `bytes` bytes were inserted before the frame's IP header.
    pub fn shift(&mut self, bytes: usize) {
        self.start = self.start.map(|start| start + bytes);
    }

    /// Writes segment `index` of `frame`, and returns whether more segments follow. `reserve` is
    /// given the segment's length and returns the buffer to write to. A frame that need not or
    /// cannot be segmented is written whole, as its only segment.
    pub fn segment<'a>(
        &self,
        frame: &[u8],
        index: usize,
        reserve: impl FnOnce(usize) -> &'a mut [u8],
    ) -> bool {
        if let Some(ufo) = self.ufo {
            return ufo.fragment(frame, index, reserve);
        }
        let layout = self.layout(frame);
        let (headers, payload) =
            frame.split_at(layout.map_or(frame.len(), |layout| layout.payload));
        let mut parts = payload
            .chunks(self.segmentation.map_or(1, |segmentation| segmentation.size))
            .skip(index);
        let (part, more) = (parts.next().unwrap_or_default(), parts.next().is_some());

        let out = reserve(headers.len() + part.len());
        if out.len() == headers.len() + part.len() {
            out[..headers.len()].copy_from_slice(headers);
            out[headers.len()..].copy_from_slice(part);
            match layout {
                Some(layout) => layout.fix_up(out, frame.len(), index, more),
                None => self.finish_checksum(out),
            }
        }
        more
    }
}

impl From<Tso> for Offload {
    fn from(tso: Tso) -> Offload {
        let segmentation = Segmentation { tcp: true, classic_ecn: false, size: tso.segment };
        Offload {
            start: Some(tso.transport),
            offset: TCP_CHECKSUM,
            segmentation: Some(segmentation),
            ufo: None,
        }
    }
}

/// The `virtio_net_hdr` with which `frame` is handed to the kernel.
#[inline]
pub fn header(frame: &impl Frame) -> [u8; HEADER] {
    let mut header = [0; HEADER];
    if let Some(tso) = frame.tso() {
        header[0] = NEEDS_CHECKSUM;
        header[1] = if frame.bytes()[tso.network] >> 4 == 4 { GSO_TCPV4 } else { GSO_TCPV6 };
        let fields = [tso.payload, tso.segment, tso.transport, TCP_CHECKSUM];
        header[2..]
            .copy_from_slice(fields.map(|field| (field as u16).to_ne_bytes()).as_flattened());
    }
    header
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        /// A guest or a local process can make the kernel pass on any header at all.
        #[test]
        fn no_virtio_header_causes_a_read_past_the_frame(
            kind in prop::sample::select(vec![0u8, 1, 4, 5]),
            (size, start, offset) in (0..40u8, prop_oneof![Just(34), Just(62), 0..120u8], 0..20u8),
            protocol in prop::sample::select(vec![6u8, 17, 4, 47]),
            mut frame in prop::collection::vec(any::<u8>(), 0..130),
        ) {
            let inner = frame.len().saturating_sub(42) as u8;
            let ip = [
                (12, 8), (13, 0), (14, 0x45), (16, 0), (17, 0), (23, protocol),
                (42, 0x45), (44, 0), (45, inner),
            ];
            for (at, byte) in ip {
                frame.get_mut(at).into_iter().for_each(|to| *to = byte);
            }
            let of_kernel = Offload::parse(&[1, kind, 0, 0, size, 0, start, 0, offset, 0]);
            for offload in [of_kernel, Offload::of_large(&frame, size.into(), 1)] {
                let mut buffer = [0; 140];
                let ends = (0..=frame.len())
                    .any(|index| !offload.segment(&frame, index, |len| &mut buffer[..len]));
                prop_assert!(ends);
            }
        }
    }
}
