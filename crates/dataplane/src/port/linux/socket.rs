//! A packet socket that receives each frame with the offloads that the kernel left unfinished.

use std::io;
use std::mem::zeroed;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::{from_mut, from_ref, null_mut};

use dpdk::Mbuf;
use frame::Frame;
use frame::offload::{self, Offload};
use libc::{c_int, iovec, mmsghdr};

use super::errno::check;
use super::interface::Interface;
use crate::port::unpack::MAX_UNSEGMENTED;

/// The most frames that one system call receives or sends.
const MAX_MESSAGES: usize = 32;

/// The size of one receive buffer.
const SLOT_BYTES: usize = offload::HEADER + MAX_UNSEGMENTED;

/// The size that is requested for each of the socket's two kernel buffers.
const BUFFER_BYTES: c_int = 4 << 20;

pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// Opens a socket that receives every frame that arrives at `interface`, and no outgoing frame.
    pub fn open(interface: Interface) -> io::Result<PacketSocket> {
        let socket = PacketSocket::unbound()?;
        for option in [libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
            socket.set(libc::SOL_PACKET, option, &1)?;
        }
        for (forced, capped) in
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
        {
            let set = |option| socket.set(libc::SOL_SOCKET, option, &BUFFER_BYTES);
            set(forced).or_else(|_| set(capped))?;
        }
        socket.attach(interface)?;
        Ok(socket)
    }

    /// Opens a socket that receives nothing until it is attached.
    pub fn unbound() -> io::Result<PacketSocket> {
        let kind = libc::SOCK_RAW | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
        // SAFETY: `socket` has just returned the descriptor, so nothing else owns it.
        Ok(PacketSocket(unsafe {
            OwnedFd::from_raw_fd(check(libc::socket(libc::AF_PACKET, kind, 0))?)
        }))
    }

    pub fn make_promiscuous(&self, interface: Interface) -> io::Result<()> {
        // The kernel leaves promiscuous mode when the socket closes, however the process ends.
        let (index, mr_type) = (interface.index, libc::PACKET_MR_PROMISC as u16);
        let promiscuous =
            libc::packet_mreq { mr_ifindex: index, mr_type, mr_alen: 0, mr_address: [0; 8] };
        self.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)
    }

    /// The interface that the socket is bound to. The kernel unbinds the socket when its
    /// interface is removed.
    pub fn interface(&self) -> Option<Interface> {
        // SAFETY: zero is valid for every field of a `sockaddr_ll`, and the kernel writes at most
        // `size` bytes, which is the size of `address`.
        unsafe {
            let mut address: libc::sockaddr_ll = zeroed();
            let mut size = size_of_val(&address) as u32;
            libc::getsockname(self.0.as_raw_fd(), from_mut(&mut address).cast(), &mut size);
            (address.sll_ifindex > 0).then_some(Interface { index: address.sll_ifindex })
        }
    }

    pub fn attach(&self, interface: Interface) -> io::Result<()> {
        self.make_promiscuous(interface)?;
        // SAFETY: zero is valid for every field of a `sockaddr_ll`, and the kernel reads `size`
        // bytes, which is the size of `address`.
        unsafe {
            let address = libc::sockaddr_ll {
                sll_family: libc::AF_PACKET as u16,
                sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
                sll_ifindex: interface.index,
                ..zeroed()
            };
            let size = size_of_val(&address) as u32;
            check(libc::bind(self.0.as_raw_fd(), from_ref(&address).cast(), size)).map(drop)
        }
    }

    fn set<T>(&self, level: c_int, option: c_int, value: &T) -> io::Result<()> {
        let (fd, size) = (self.0.as_raw_fd(), size_of::<T>() as u32);
        // SAFETY: the kernel reads at most `size` bytes, which is the size of `value`.
        check(unsafe { libc::setsockopt(fd, level, option, from_ref(value).cast(), size) })
            .map(drop)
    }

    /// Returns how many frames the kernel has dropped for lack of buffer space since the last call.
    pub fn take_missed(&self) -> u64 {
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let (fd, mut size) = (self.0.as_raw_fd(), size_of_val(&stats) as u32);
        // SAFETY: the kernel writes at most `size` bytes, which is the size of `stats`. On failure
        // it writes nothing.
        unsafe {
            libc::getsockopt(
                fd,
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                from_mut(&mut stats).cast(),
                &mut size,
            )
        };
        stats.tp_drops.into()
    }

    /// Receives the waiting frames into `buffers`, and returns their number.
    pub fn receive(&self, buffers: &mut RxBuffers) -> io::Result<usize> {
        // SAFETY: `mmsghdr` and `iovec` hold only integers and raw pointers, so zero is valid.
        let (mut messages, mut vectors): ([mmsghdr; MAX_MESSAGES], [iovec; MAX_MESSAGES]) =
            unsafe { zeroed() };
        let slots = buffers.slots.chunks_exact_mut(SLOT_BYTES).zip(&mut buffers.auxdata);
        for ((message, buffer), (slot, aux)) in messages.iter_mut().zip(&mut vectors).zip(slots) {
            *buffer = iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: SLOT_BYTES };
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (buffer, 1);
            (header.msg_control, header.msg_controllen) =
                (from_mut(aux).cast(), size_of::<AuxData>());
        }
        // SAFETY: `messages` has `MAX_MESSAGES` entries. Each pointer in them refers to memory that
        // outlives the call, and is paired with the size of that memory.
        let count = unsafe {
            libc::recvmmsg(
                self.0.as_raw_fd(),
                messages.as_mut_ptr(),
                MAX_MESSAGES as u32,
                libc::MSG_TRUNC,
                null_mut(),
            )
        };
        buffers.lens = messages.map(|message| message.msg_len as usize);
        Ok(check(count)? as usize)
    }

    /// Sends frames from the front of `frames`, and returns how many the kernel accepted.
    pub fn send(&self, frames: &[Mbuf]) -> io::Result<usize> {
        let part = |bytes: &[u8]| iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        // SAFETY: `mmsghdr` and `iovec` hold only integers and raw pointers, so zero is valid.
        let (mut messages, mut vectors): ([mmsghdr; MAX_MESSAGES], [[iovec; 2]; MAX_MESSAGES]) =
            unsafe { zeroed() };
        let mut headers = [[0; offload::HEADER]; MAX_MESSAGES];
        let slots = messages.iter_mut().zip(&mut vectors).zip(&mut headers);
        for (((message, buffer), header), frame) in slots.zip(frames) {
            *header = offload::header(frame);
            *buffer = [part(header), part(frame.bytes())];
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (buffer.as_mut_ptr(), 2);
        }
        let count = frames.len().min(MAX_MESSAGES) as u32;
        // SAFETY: the first `count` messages point to buffers that outlive the call, and the kernel
        // only reads those buffers.
        Ok(check(unsafe { libc::sendmmsg(self.0.as_raw_fd(), messages.as_mut_ptr(), count, 0) })?
            as usize)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The `PACKET_AUXDATA` control message, which is the only one that comes with a frame.
#[repr(C)]
struct AuxData {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

/// The buffers for one call to [`PacketSocket::receive`]. They hold the frames as the kernel
/// delivers them.
pub struct RxBuffers {
    slots: Vec<u8>,
    auxdata: [AuxData; MAX_MESSAGES],
    lens: [usize; MAX_MESSAGES],
}

impl Default for RxBuffers {
    fn default() -> Self {
        // SAFETY: every field of a control message is an integer, for which zero is valid.
        let auxdata = unsafe { zeroed() };
        RxBuffers { slots: vec![0; MAX_MESSAGES * SLOT_BYTES], auxdata, lens: [0; MAX_MESSAGES] }
    }
}

impl RxBuffers {
    /// Parses the offload header of the frame at index `at`, and restores the VLAN tag that the
    /// kernel stripped. Call this only once for each frame, because it rewrites the buffer.
    pub fn parse(&mut self, at: usize) -> RxFrame {
        let slot = &mut self.slots[at * SLOT_BYTES..][..SLOT_BYTES];
        let mut offload = Offload::parse(slot.first_chunk().expect("a slot holds a header"));
        let (mut start, aux) = (offload::HEADER, &self.auxdata[at].data);
        if aux.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            slot.copy_within(start..start + 12, start - 4);
            start -= 4;
            slot[start + 12..][..2].copy_from_slice(&aux.tp_vlan_tpid.to_be_bytes());
            slot[start + 14..][..2].copy_from_slice(&aux.tp_vlan_tci.to_be_bytes());
            offload.shift(4);
        }
        let end = self.lens[at].max(start);
        RxFrame {
            bytes: at * SLOT_BYTES + start..at * SLOT_BYTES + end.min(SLOT_BYTES),
            len: end - start,
            offload,
        }
    }

    pub fn bytes(&self, frame: &RxFrame) -> &[u8] {
        &self.slots[frame.bytes.clone()]
    }
}

/// A received frame, whose bytes are in an [`RxBuffers`].
pub struct RxFrame {
    bytes: std::ops::Range<usize>,
    /// The frame's full length. It exceeds the stored bytes if the frame did not fit its buffer.
    pub len: usize,
    pub offload: Offload,
}
