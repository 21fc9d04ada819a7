//! The passes by which a routed port takes its own frames, and finds those for connected subnets.

use frame::{ARP, Checksum, Ethernet, Frame, HEADER, Ip, Mac, UsualIpv4, UsualIpv6};
use model::router::{is_host, is_link_local};
use othello::Answer;

use super::subnets::Subnets;
use crate::burst::Burst;
use crate::notes::Class;
use crate::port_info::PortInfo;
use crate::switch::Switch;
use crate::verdict::DropReason;

/// Drops each frame that is not a sound IP packet to be routed. A frame for the forwarder itself
/// is dropped as [`DropReason::Local`], and the router's pass then picks it up.
#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    if let Some(subnets) = burst.fib.switch.subnets_for(burst.from) {
        admit(burst, subnets);
    }
}

#[inline(never)]
fn admit<F: Frame>(burst: &mut Burst<F>, subnets: &Subnets) {
    let port = burst.in_port();
    let has_mode = port.settings.vlans.is_set();
    let mut may_be_connected = false;
    for (frame, class) in burst.frames.iter().zip(&mut burst.notes.classes) {
        let bytes = frame.bytes();
        let is_usual = |start: usize, len: usize, end: [u8; 2]| {
            bytes[..6] == port.mac.0
                && (start == HEADER || has_mode)
                && start + len <= bytes.len()
                && !subnets.own_ends.has(end)
        };
        if let Some((start, ip @ UsualIpv4(header))) = UsualIpv4::with_offset(bytes)
            && is_usual(
                start,
                u16::from_be_bytes([header[2], header[3]]).into(),
                [header[18], header[19]],
            )
            && ip.is_between_hosts()
            && ip.is_intact()
        {
            may_be_connected |= subnets.connected_starts.has([header[16], header[17]]);
            continue;
        }
        may_be_connected = true;
        if let Some((start, ip @ UsualIpv6(header))) = UsualIpv6::with_offset(bytes)
            && is_usual(
                start,
                40 + usize::from(u16::from_be_bytes([header[4], header[5]])),
                [header[38], header[39]],
            )
            && ip.is_between_hosts()
        {
            continue;
        }
        if !matches!(class, Class::Dropped(_) | Class::Refused(_))
            && let Err(reason) = examine(&burst.fib.switch, port, frame)
        {
            *class = Class::Dropped(reason);
        }
    }
    burst.notes.may_be_connected = may_be_connected;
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
    if is_unicast && switch.is_own(port, dst) || port.listens_to(dst) {
        Err(DropReason::Local)
    } else if !is_unicast || dst.is_multicast() {
        Err(DropReason::NotForUs)
    } else if [src, dst].into_iter().any(|address| !is_host(address) || is_link_local(address)) {
        Err(DropReason::Martian)
    } else {
        Ok(())
    }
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
    let Some(subnets) = burst.fib.switch.subnets_for(burst.from) else { return };
    if !burst.notes.may_be_connected {
        return;
    }
    let notes = burst.notes.classes.iter_mut().zip(&burst.notes.answers);
    for (frame, (class, &answer)) in burst.frames.iter().zip(notes) {
        let has_route = || answer == Answer::BUSY || burst.fib.action(answer).is_some();
        let is_miss = *class == Class::NoName || class.is_looked_up() && !has_route();
        let is_connected = |ip: Ip| subnets.port_for(ip.addresses()[1]).is_some();
        if is_miss && frame::ip_in(frame.bytes()).is_some_and(is_connected) {
            *class = Class::Refused(DropReason::Unknown);
        }
    }
}
