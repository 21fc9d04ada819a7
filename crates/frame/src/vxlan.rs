//! Putting a frame into VXLAN, and taking it out (RFC 7348).

use std::net::{IpAddr, Ipv4Addr};

use super::buffer::Frame;
use super::bytes::{be16, set_be16};
use super::checksum::{Checksum, finish_checksum};
use super::ecn;
use super::ethernet::{Ethernet, HEADER, TAG};
use super::flow::{HashSeed, flow_hash};
use super::ip::{Ip, Part, UDP};
use super::outer::{Outer, ip_header_len};
use super::tag;
use super::usual::UsualIpv4;

/// The length of the UDP and VXLAN headers together.
const HEADERS: usize = 16;

/// The most bytes that [`encapsulate`] adds.
pub const MAX_OUTER: usize = HEADER + TAG + 40 + HEADERS;

pub const MAX_VNI: u32 = 0xff_ffff;

const HAS_VNI: u8 = 0x08;
const FIRST_DYNAMIC_PORT: u16 = 0xc000;

/// The bytes of a packet to `endpoint` that come before the inner frame.
#[inline(always)]
pub fn overhead(endpoint: IpAddr) -> usize {
    ip_header_len(endpoint) + HEADERS
}

/// Returns `None`, and changes nothing, if the frame's buffer has no room for the headers.
///
/// Over IPv4 the UDP checksum is zero, as the RFC advises. Over IPv6 Linux would drop that.
#[inline(always)]
pub fn encapsulate(
    frame: &mut impl Frame,
    outer: &Outer,
    udp_port: u16,
    vni: u32,
    seed: HashSeed,
) -> Option<()> {
    let source_port = FIRST_DYNAMIC_PORT | flow_hash(frame.bytes(), seed) as u16;
    let ecn = ecn::of(frame.bytes());
    let is_large = frame.tso().is_some();
    let udp = outer.write(frame.resize_header((outer.len() + HEADERS) as i16)?, UDP, ecn);
    let ports = u64::from(source_port) << 48 | u64::from(udp_port) << 32;
    let first = ports | u64::from(udp.len() as u16) << 16;
    let second = u64::from(HAS_VNI) << 56 | u64::from(vni) << 8;
    let headers = udp.first_chunk_mut::<HEADERS>()?;
    headers[..8].copy_from_slice(&first.to_be_bytes());
    headers[8..].copy_from_slice(&second.to_be_bytes());
    if let Some(pseudo_header) = outer.ipv6_pseudo_header(UDP, udp.len()) {
        // The sum is not zero, so each segment of a large frame gets a checksum of its own.
        set_be16(udp, 6, pseudo_header.fold());
        if !is_large {
            finish_checksum(udp, 6);
        }
    }
    Some(())
}

/// What the outer headers of a frame say, if they are sound and could be VXLAN's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Headers {
    /// The id of the one tag, or 0 if there is none.
    pub vlan: u16,
    pub src: IpAddr,
    pub dst: IpAddr,
    pub udp_port: u16,
    pub vni: u32,
    ecn: u8,
    /// The offset of the inner frame.
    pub len: usize,
    /// How many bytes of padding follow the outer packet.
    trailer: usize,
}

impl Headers {
    pub fn of(frame: &impl Frame) -> Option<Headers> {
        Headers::of_any(frame.bytes(), frame.tso().is_some())
    }

    /// The quick way, for IPv4 between ordinary hosts, without a tag, options, padding or a UDP
    /// checksum.
    #[inline(always)]
    pub fn of_usual(frame: &[u8]) -> Option<Headers> {
        const UDP_AT: usize = HEADER + 20;
        const LEN: usize = UDP_AT + HEADERS;
        let headers = frame.first_chunk::<LEN>()?;
        let ip = UsualIpv4::untagged(headers)?;
        let word = |at: usize| u32::from_be_bytes(*headers[at..].first_chunk().expect("it fits"));
        let is_usual = word(HEADER + 6) & 0x3fff_00ff == u32::from(UDP)
            && ip.total_len() == frame.len() - HEADER
            && word(UDP_AT + 4) == ((frame.len() - UDP_AT) as u32) << 16
            && headers[UDP_AT + 8] & HAS_VNI != 0
            && ip.is_between_hosts()
            && ip.is_intact();
        is_usual.then(|| Headers {
            vlan: 0,
            src: Ipv4Addr::from_bits(word(HEADER + 12)).into(),
            dst: Ipv4Addr::from_bits(word(HEADER + 16)).into(),
            udp_port: be16(headers, UDP_AT + 2),
            vni: word(UDP_AT + 12) >> 8,
            ecn: ip.0[1] & 3,
            len: LEN,
            trailer: 0,
        })
    }

    /// A large frame comes from this host's kernel, which leaves its checksums unfinished.
    #[inline(never)]
    fn of_any(frame: &[u8], is_large: bool) -> Option<Headers> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let ip = ethernet.ip().ok()??;
        let transport = ip.transport().ok()?;
        let udp = transport.bytes;
        let headers = udp.first_chunk::<HEADERS>()?;
        let link_len = frame.len() - ethernet.payload.len();
        let udp_at = udp.as_ptr().addr() - frame.as_ptr().addr();
        let is_intact = || {
            let pseudo_header = Checksum::of_pseudo_header(ip.src(), ip.dst(), UDP, udp.len());
            let ip_header = Checksum::default().bytes(&frame[link_len..udp_at]);
            (matches!(ip, Ip::V6(..)) || ip_header.is_right())
                && (be16(headers, 6) == 0 || pseudo_header.bytes(udp).is_right())
        };
        let is_sound = (transport.protocol, transport.part) == (UDP, Part::Whole)
            && link_len == HEADER + tag::id(frame).map_or(0, |_| TAG)
            && link_len + ip.total_len() == udp_at + udp.len()
            && usize::from(be16(headers, 4)) == udp.len()
            && headers[8] & HAS_VNI != 0;
        if !is_sound || !is_large && !is_intact() {
            return None;
        }
        let [src, dst] = ip.addresses();
        Some(Headers {
            vlan: ethernet.vlan(),
            src,
            dst,
            udp_port: be16(headers, 2),
            vni: u32::from_be_bytes([0, headers[12], headers[13], headers[14]]),
            ecn: ip.ecn(),
            len: udp_at + HEADERS,
            trailer: frame.len() - udp_at - udp.len(),
        })
    }

    /// Leaves only the inner frame of `frame`, whose headers these are. Returns `None` if the frame
    /// must be dropped, and it then keeps its headers.
    #[inline(always)]
    pub fn remove_from(&self, frame: &mut impl Frame) -> Option<()> {
        if frame.tso().is_some_and(|tso| tso.network < self.len + HEADER) {
            return None;
        }
        if self.trailer > 0 {
            frame.trim(self.trailer)?;
        }
        if ecn::must_pass_on(self.ecn) {
            ecn::pass_on(self.ecn, frame.bytes_mut()?.get_mut(self.len..)?)?;
        }
        frame.resize_header(-i16::try_from(self.len).ok()?).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ecn::{CE, ECT_0, ECT_1, NOT_ECT};
    use crate::{Mac, ip_in, samples};

    fn outer(version: usize, vlan: u16) -> Outer {
        let ends = [["10.0.0.1", "10.255.255.12"], ["fd00::1", "fd00::12"]][version];
        let [src, dst] = ends.map(|text| text.parse().unwrap());
        Outer { dst_mac: Mac([2; 6]).into(), src_mac: Mac([4; 6]), vlan, src, dst }
    }

    fn wrapped(mut frame: Vec<u8>, outer: &Outer) -> Vec<u8> {
        encapsulate(&mut frame, outer, 4789, 5010, HashSeed::default()).unwrap();
        frame
    }

    #[test]
    fn a_frame_comes_out_as_it_went_in() {
        for (at, inner) in samples::frames().enumerate() {
            let outer = outer(at % 2, [0, 0, 20][at % 3]);
            let mut frame = wrapped(inner.clone(), &outer);
            let headers = Headers::of(&frame).unwrap();
            let Headers { vlan, src, dst, udp_port, vni, .. } = headers;
            assert_eq!((vlan, src, dst), (outer.vlan, outer.src, outer.dst));
            assert_eq!((udp_port, vni), (4789, 5010));
            assert_eq!(Headers::of_any(&frame, false), Some(headers));
            headers.remove_from(&mut frame).unwrap();
            assert_eq!(frame, inner);
        }
    }

    #[test]
    fn bytes_after_the_outer_packet_do_not_stay_on_the_inner_frame() {
        for version in [0, 1] {
            let mut frame = wrapped(vec![7; 60], &outer(version, 0));
            frame.extend([0xee; 4]);
            assert_eq!(Headers::of_usual(&frame), None);
            Headers::of(&frame).unwrap().remove_from(&mut frame).unwrap();
            assert_eq!(frame, [7; 60]);
        }
    }

    #[test]
    fn the_quick_way_takes_only_what_the_full_one_takes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for inner in samples::frames() {
            let mut frame = wrapped(inner, &outer(0, 0));
            frame[rng.usize(12..50)] ^= 1 << rng.u8(..8);
            match Headers::of_usual(&frame) {
                Some(headers) => assert_eq!(Headers::of_any(&frame, false), Some(headers)),
                None => refused += 1,
            }
        }
        assert!(refused > 100_000);
    }

    #[test]
    fn a_changed_byte_fails_the_checksum_over_ipv6() {
        let mut frame = wrapped(vec![7; 61], &outer(1, 0));
        *frame.last_mut().unwrap() ^= 1;
        assert_eq!(Headers::of(&frame), None);
    }

    /// The table is figure 4 of RFC 6040, by the inner field and then the outer.
    #[test]
    fn ecn_goes_in_and_comes_out_as_rfc_6040_says() {
        let fields = [NOT_ECT, ECT_0, ECT_1, CE];
        let table = [
            [Some(NOT_ECT), Some(NOT_ECT), Some(NOT_ECT), None],
            [ECT_0, ECT_0, ECT_1, CE].map(Some),
            [ECT_1, ECT_1, ECT_1, CE].map(Some),
            [CE; 4].map(Some),
        ];
        let packet = |version, ecn| {
            let mut frame = vec![0; 80];
            outer(version, 0).write(&mut frame, UDP, ecn);
            frame
        };
        for version in [0, 1] {
            for (inner, row) in fields.into_iter().zip(table) {
                let frame = wrapped(packet(version, inner), &outer(1 - version, 0));
                assert_eq!(ip_in(&frame).unwrap().ecn(), inner);
                for (ecn, expected) in fields.into_iter().zip(row) {
                    let mut frame = frame.clone();
                    let removed =
                        Headers { ecn, ..Headers::of(&frame).unwrap() }.remove_from(&mut frame);
                    assert_eq!(removed.map(|()| frame), expected.map(|ecn| packet(version, ecn)));
                }
            }
        }
    }
}
