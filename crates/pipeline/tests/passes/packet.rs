//! Frames by their meaning, so that the oracle never parses any bytes.

use std::net::{Ipv4Addr, Ipv6Addr};

use frame::offload::Offload;
use frame::{Checksum, Frame, HashSeed, Mac, Tso};

pub const LLDP: Mac = Mac([1, 0x80, 0xc2, 0, 0, 0x0e]);
pub const MULTICAST: Mac = Mac([1, 0, 0x5e, 0, 0, 1]);

pub fn host(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Payload {
    Arp,
    Tcp4,
    Tcp6,
}

/// The outer headers of a frame in a tunnel.
#[derive(Clone, Copy, Debug)]
pub struct Outer {
    pub macs: [Mac; 2],
    pub tag: Option<u16>,
    pub src: Ipv4Addr,
    pub dst: Ipv4Addr,
    /// The index of the tunnel port.
    pub tunnel: usize,
    pub vni: u32,
}

impl Outer {
    pub fn around(self, inner: TestFrame) -> TestFrame {
        let word = |value: usize| (value as u16).to_be_bytes();
        let mut bytes = self.macs.map(|mac| mac.0).concat();
        if let Some(tag) = self.tag {
            bytes.extend([0x8100, tag].map(u16::to_be_bytes).concat());
        }
        bytes.extend([8, 0]);
        let network = bytes.len();
        bytes.extend(
            [[0x45, 0], word(36 + inner.len()), [0, 0], [0x40, 0], [64, 17], [0, 0]].concat(),
        );
        bytes.extend([self.src.octets(), self.dst.octets()].concat());
        Checksum::default().fill_in(&mut bytes[network..], 10);
        let source = 0xc000 | frame::flow_hash(&inner.bytes, HashSeed::default()) as usize;
        bytes.extend([source, self.tunnel + 1, 16 + inner.len(), 0, 0x800, 0].map(word).concat());
        bytes.extend((self.vni << 8).to_be_bytes());

        let mut frame = inner;
        frame.resize_header(bytes.len() as i16).unwrap()[..bytes.len()].copy_from_slice(&bytes);
        frame
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub outer: Option<Outer>,
    /// The source and the destination of an outer header of IP-in-IP.
    pub ipip: Option<[Ipv4Addr; 2]>,
    pub dst: Mac,
    pub src: Mac,
    /// The priority and the id of the tag.
    pub tag: Option<u16>,
    pub payload: Payload,
    /// The last byte of the destination IP address, and the source port.
    pub host: u8,
    pub flow: u16,
    /// Whether the source address is link-local.
    pub is_link_local: bool,
    pub ttl: u8,
    /// The length without the Ethernet header and the tag.
    pub size: usize,
    /// The bytes of payload in each segment, if this is a large TCP frame.
    pub segment: Option<usize>,
}

impl Packet {
    /// An ARP packet in a frame of 60 bytes.
    pub fn to(dst: Mac) -> Packet {
        let payload = Payload::Arp;
        Packet {
            outer: None,
            ipip: None,
            dst,
            src: host(99),
            tag: None,
            payload,
            host: 1,
            flow: 1,
            is_link_local: false,
            ttl: 64,
            size: 46,
            segment: None,
        }
    }

    pub fn tagged(self, tag: u16) -> Packet {
        Packet { tag: Some(tag), ..self }
    }

    pub fn vlan(&self) -> u16 {
        self.tag.unwrap_or(0) & 0xfff
    }

    /// The source and destination addresses, as a routes file has them.
    pub fn addresses(&self) -> Option<[String; 2]> {
        match self.payload {
            Payload::Arp => None,
            Payload::Tcp4 => {
                Some([self.ipv4_source().to_string(), format!("10.0.0.{}", self.host)])
            }
            Payload::Tcp6 => {
                Some([self.ipv6_source().to_string(), format!("fd00::{:x}", self.host)])
            }
        }
    }

    fn ipv4_source(&self) -> Ipv4Addr {
        if self.is_link_local { "169.254.0.99" } else { "10.0.0.99" }.parse().unwrap()
    }

    fn ipv6_source(&self) -> Ipv6Addr {
        if self.is_link_local { "fe80::63" } else { "fd00::63" }.parse().unwrap()
    }

    fn ip_header(&self) -> Vec<u8> {
        let mut header = Vec::new();
        match self.payload {
            Payload::Arp => {}
            Payload::Tcp4 => {
                header.extend([0x45, 0]);
                header.extend((self.size as u16).to_be_bytes());
                header.extend([0, 7, 0x40, 0, self.ttl, 6, 0, 0]);
                header.extend(self.ipv4_source().octets());
                header.extend([10, 0, 0, self.host]);
                let sum = !Checksum::default().bytes(&header).fold();
                header[10..12].copy_from_slice(&sum.to_be_bytes());
            }
            Payload::Tcp6 => {
                header.extend([0x60, 0, 0, 0]);
                header.extend((self.size as u16 - 40).to_be_bytes());
                header.extend([6, self.ttl]);
                header.extend(self.ipv6_source().octets());
                header.extend((0xfd << 120 | u128::from(self.host)).to_be_bytes());
            }
        }
        header
    }

    pub fn mtu_needed(&self) -> usize {
        let own = self.segment.map_or(self.size, |segment| self.ip_header().len() + 20 + segment);
        own + self.ipip.map_or(0, |_| 20)
    }

    pub fn to_frame(self) -> TestFrame {
        let mut bytes = [self.dst.0, self.src.0].concat();
        if let Some(tag) = self.tag {
            bytes.extend([0x8100, tag].map(u16::to_be_bytes).concat());
        }
        bytes.extend(match self.payload {
            Payload::Arp => [0x08, 0x06],
            Payload::Tcp6 if self.ipip.is_none() => [0x86, 0xdd],
            _ => [0x08, 0x00],
        });
        if let Some(ends) = self.ipip {
            let protocol = if self.payload == Payload::Tcp4 { 4 } else { 41 };
            let [high, low] = (20 + self.size as u16).to_be_bytes();
            let mut header = vec![0x45, 0, high, low, 0, 0, 0x40, 0, 64, protocol, 0, 0];
            header.extend(ends.map(|address| address.octets()).concat());
            Checksum::default().fill_in(&mut header, 10);
            bytes.extend(header);
        }
        let network = bytes.len();
        bytes.extend(self.ip_header());
        let transport = bytes.len();
        bytes.extend(self.flow.to_be_bytes());
        bytes.extend([0, 80, 0, 0, 0, 1, 0, 0, 0, 1, 0x50, 0x10, 1, 0, 0, 0, 0, 0]);
        let payload = bytes.len();
        bytes.resize(network + self.size, 0xa5);
        let tso = self.segment.map(|segment| Tso { network, transport, payload, segment });
        let frame = TestFrame { bytes, tso };
        if let Some(outer) = self.outer { outer.around(frame) } else { frame }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct TestFrame {
    pub bytes: Vec<u8>,
    pub tso: Option<Tso>,
}

impl TestFrame {
    pub fn segment(&self, tso: Tso, index: usize) -> TestFrame {
        let mut bytes = Vec::new();
        Offload::from(tso).segment(&self.bytes, index, |len| {
            bytes.resize(len, 0);
            &mut bytes
        });
        TestFrame { bytes, tso: None }
    }

    /// The frames that a wire would carry.
    pub fn segments(&self) -> Vec<TestFrame> {
        let Some(tso) = self.tso else { return vec![self.clone()] };
        (0..tso.segments(self.len())).map(|index| self.segment(tso, index)).collect()
    }
}

impl Frame for TestFrame {
    fn len(&self) -> usize {
        self.bytes.len()
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        Some(&mut self.bytes)
    }

    fn resize_header(&mut self, change: i16) -> Option<&mut [u8]> {
        if let Some(tso) = &mut self.tso {
            for offset in [&mut tso.network, &mut tso.transport, &mut tso.payload] {
                *offset = offset.wrapping_add_signed(change.into());
            }
        }
        self.bytes.resize_header(change)
    }

    fn tso(&self) -> Option<Tso> {
        self.tso
    }
}
