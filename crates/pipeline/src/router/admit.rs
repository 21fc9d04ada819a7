//! The passes by which a routed port takes its own frames, and finds those for connected subnets.

use frame::{
    ARP, Checksum, Ethernet, Frame, HEADER, Ip, Mac, MacWord, Part, UDP, UsualIpv4, UsualIpv6,
};
use model::address::is_routable;
use othello::Answer;

use super::subnets::{Filter, Subnets};
use crate::burst::Burst;
use crate::names::Names;
use crate::notes::Class;
use crate::port_info::PortInfo;
use crate::switch::Switch;
use crate::verdict::DropReason;

/// The quick checks of the frames that one routed port receives. A frame that passes is a sound IP
/// packet to be routed. One that does not may still be.
#[derive(Clone, Copy)]
pub struct Usual<'a> {
    mac: MacWord,
    subnets: &'a Subnets,
}

impl<'a> Usual<'a> {
    /// Returns `None` unless the burst comes from a routed port.
    #[inline(always)]
    pub fn on<F>(burst: &Burst<'a, F>) -> Option<Self> {
        let subnets = burst.fib.switch.subnets_for(burst.from)?;
        Some(Usual { mac: burst.in_port().mac.into(), subnets })
    }

    /// Names the frames if all are plain, have no tag, and pass for one version of IP. Returns
    /// whether they do. Doing both in one loop reads each header once.
    #[inline(always)]
    pub fn name<F: Frame>(self, burst: &Burst<F>, names: &mut Names) -> bool {
        names.of_plain(
            burst,
            #[inline(always)]
            move |frame| UsualIpv4::untagged(frame).is_some_and(|ip| self.ipv4(frame, HEADER, ip)),
        ) || names.of_plain(
            burst,
            #[inline(always)]
            move |frame| UsualIpv6::untagged(frame).is_some_and(|ip| self.ipv6(frame, HEADER, ip)),
        )
    }

    /// `ip` is the header at the offset `start` of `frame`.
    #[inline(always)]
    fn ipv4(self, frame: &[u8], start: usize, ip: UsualIpv4) -> bool {
        self.mac.is_destination_of(frame)
            && start + ip.total_len() <= frame.len()
            && !self.subnets.own_ends.has(Filter::digest(&ip.0[..20]))
            && ip.is_between_hosts()
            && ip.is_intact()
    }

    #[inline(always)]
    fn ipv6(self, frame: &[u8], start: usize, ip: UsualIpv6) -> bool {
        self.mac.is_destination_of(frame)
            && start + ip.total_len() <= frame.len()
            && !self.subnets.own_ends.has(Filter::digest(&ip.0[..40]))
            && ip.is_between_hosts()
    }
}

/// Drops each frame that is not a sound IP packet to be routed. A frame for the forwarder itself
/// is dropped as [`DropReason::Local`], and the router's pass then picks it up.
#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    if let Some(usual) = Usual::on(burst) {
        admit(burst, usual);
    }
}

#[inline(never)]
fn admit<F: Frame>(burst: &mut Burst<F>, usual: Usual) {
    let port = burst.in_port();
    let is_in_vlan = |start| start == HEADER || port.settings.vlans.is_set();
    for (frame, class) in burst.frames.iter().zip(&mut burst.notes.classes) {
        let bytes = frame.bytes();
        let is_ipv4 = |(start, ip)| is_in_vlan(start) && usual.ipv4(bytes, start, ip);
        let is_ipv6 = |(start, ip)| is_in_vlan(start) && usual.ipv6(bytes, start, ip);
        if UsualIpv4::with_offset(bytes).is_some_and(is_ipv4)
            || UsualIpv6::with_offset(bytes).is_some_and(is_ipv6)
        {
            continue;
        }
        if !matches!(class, Class::Dropped(_) | Class::Refused(_))
            && let Err(reason) = examine(&burst.fib.switch, port, frame)
        {
            *class = Class::Dropped(reason);
        }
    }
}

#[cold]
fn examine(switch: &Switch, port: &PortInfo, frame: &impl Frame) -> Result<(), DropReason> {
    let ethernet = Ethernet::parse(frame.bytes()).or(Err(DropReason::Malformed))?;
    let is_unicast = ethernet.dst() == port.mac;
    if !is_unicast && !ethernet.dst().is_group() {
        return Err(DropReason::NotForUs);
    }
    // The port's VLAN gives a frame one tag. Any other puts it in a VLAN that the port is not in.
    let tags = (frame.bytes().len() - ethernet.payload.len() - HEADER) / frame::TAG;
    let is_priority_tagged = frame::tag::id(frame.bytes()) == Some(0);
    if tags > usize::from(port.settings.vlans.is_set() || is_priority_tagged) {
        return Err(DropReason::Vlan);
    }
    if ethernet.ether_type() == Some(ARP) && (is_unicast || ethernet.dst() == Mac::BROADCAST) {
        return Err(DropReason::Local);
    }
    let ip = ethernet.ip().or(Err(DropReason::Malformed))?.ok_or(DropReason::NotForUs)?;
    if !is_sound(ip, ethernet.payload, frame.tso().is_some()) {
        return Err(DropReason::Malformed);
    }
    let [src, dst] = ip.addresses();
    if is_unicast && udp_port(ip).is_some_and(|number| switch.tunnels.at(dst, number).is_some()) {
        Err(DropReason::Tunnel)
    } else if is_unicast && switch.is_own(port, dst) || port.listens_to(dst) {
        Err(DropReason::Local)
    } else if !is_unicast || dst.is_multicast() {
        Err(DropReason::NotForUs)
    } else if !is_routable(src) || !is_routable(dst) || has_source_route(ip, ethernet.payload)? {
        Err(DropReason::Martian)
    } else {
        Ok(())
    }
}

fn has_source_route(ip: Ip, packet: &[u8]) -> Result<bool, DropReason> {
    let Ip::V4(header, _) = ip else { return Ok(false) };
    let options = &packet[20..4 * usize::from(header[0] & 0xf)];
    frame::options::has_source_route(options).or(Err(DropReason::Malformed))
}

/// The destination port of a UDP datagram, or of its first fragment.
fn udp_port(ip: Ip) -> Option<u16> {
    let udp = ip.transport().ok().filter(|own| own.protocol == UDP && own.part != Part::Later)?;
    Some(u16::from_be_bytes(*udp.bytes.get(2..)?.first_chunk()?))
}

/// The checks of RFC 1812, section 5.2.2. A large TCP frame's segments get checksums of their own.
fn is_sound(ip: Ip, packet: &[u8], is_large: bool) -> bool {
    let Ip::V4(header, _) = ip else { return ip.total_len() <= packet.len() };
    let header = &packet[..4 * usize::from(header[0] & 0xf)];
    is_large
        || (header.len()..=packet.len()).contains(&ip.total_len())
            && Checksum::default().bytes(header).is_right()
}

/// Keeps the default actions from the frames that have no route and are for a connected subnet.
#[inline(always)]
pub fn claim_connected<F: Frame>(burst: &mut Burst<F>) {
    if let Some(subnets) = burst.fib.switch.subnets_for(burst.from)
        && burst.notes.balanced < burst.frames.len()
        && may_have_misses(burst)
    {
        claim(burst, subnets);
    }
}

/// The loops have no branch, so they are vectorised.
#[inline(always)]
fn may_have_misses<F>(burst: &Burst<F>) -> bool {
    let count = burst.frames.len();
    let answers = burst.notes.answers[..count].iter().map(|answer| answer.to_bits());
    let classes = burst.notes.classes[..count].iter();
    answers.fold(0, u32::max) >= burst.fib.first_vacant_id
        || classes.fold(false, |any, class| any | matches!(class, Class::NoName))
}

#[inline(never)]
fn claim<F: Frame>(burst: &mut Burst<F>, subnets: &Subnets) {
    for (at, frame) in burst.frames.iter().enumerate() {
        let is_far = |ip: UsualIpv4| !subnets.connected_starts.has([ip.0[16], ip.0[17]]);
        if UsualIpv4::of(frame.bytes()).is_some_and(is_far) || burst.notes.server(at).is_some() {
            continue;
        }
        let answer = burst.notes.answers[at];
        let class = &mut burst.notes.classes[at];
        let has_route = || answer == Answer::BUSY || burst.fib.action(answer).is_some();
        let is_miss = *class == Class::NoName || class.is_looked_up() && !has_route();
        let is_connected = |ip: Ip| subnets.port_for(ip.addresses()[1]).is_some();
        if is_miss && frame::ip_in(frame.bytes()).is_some_and(is_connected) {
            *class = Class::Refused(DropReason::Unknown);
        }
    }
}
