//! A packet socket that tells what the kernel has left undone to each frame.

use std::io;
use std::mem::zeroed;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::{from_mut, from_ref, null_mut};

use dpdk::Mbuf;
use libc::{c_int, iovec, mmsghdr};
use model::frame::Frame;
use model::frame::offload::{self, Offload};

use super::errno::check;
use super::interface::Interface;

/// The frames of one system call.
const MESSAGES: usize = 32;

/// The largest frame that the kernel builds unless it is set to BIG TCP, with its headers.
const SLOT: usize = offload::HEADER + 65_536 + 64;

const BUFFER_BYTES: c_int = 4 << 20;

pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// Opens a socket that sees every frame arriving at `interface`, and none that leaves it.
    pub fn open(interface: &Interface) -> io::Result<PacketSocket> {
        let kind = libc::SOCK_RAW | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
        // SAFETY: the descriptor is new. With a protocol of 0 nothing arrives before `bind`.
        let socket = PacketSocket(unsafe {
            OwnedFd::from_raw_fd(check(libc::socket(libc::AF_PACKET, kind, 0))?)
        });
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

    /// Whether it has an interface. The kernel detaches it from one that is removed.
    pub fn is_attached(&self) -> bool {
        // SAFETY: zero is a value of every field, and the kernel writes at most `size` bytes.
        unsafe {
            let mut address: libc::sockaddr_ll = zeroed();
            let mut size = size_of_val(&address) as u32;
            libc::getsockname(self.0.as_raw_fd(), from_mut(&mut address).cast(), &mut size);
            address.sll_ifindex > 0
        }
    }

    pub fn attach(&self, interface: &Interface) -> io::Result<()> {
        // The kernel ends promiscuous mode with the socket, however the process ends.
        let (index, mr_type) = (interface.index()?, libc::PACKET_MR_PROMISC as u16);
        let promiscuous =
            libc::packet_mreq { mr_ifindex: index, mr_type, mr_alen: 0, mr_address: [0; 8] };
        self.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;

        // SAFETY: zero is a value of every field, and the size passed is the address's.
        unsafe {
            let address = libc::sockaddr_ll {
                sll_family: libc::AF_PACKET as u16,
                sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
                sll_ifindex: index,
                ..zeroed()
            };
            let size = size_of_val(&address) as u32;
            check(libc::bind(self.0.as_raw_fd(), from_ref(&address).cast(), size)).map(drop)
        }
    }

    fn set<T>(&self, level: c_int, option: c_int, value: &T) -> io::Result<()> {
        let (fd, size) = (self.0.as_raw_fd(), size_of::<T>() as u32);
        // SAFETY: the kernel reads `size` bytes of `value`.
        check(unsafe { libc::setsockopt(fd, level, option, from_ref(value).cast(), size) })
            .map(drop)
    }

    /// The frames that the kernel dropped for want of room since the last call.
    pub fn take_missed(&self) -> u64 {
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let (fd, mut size) = (self.0.as_raw_fd(), size_of_val(&stats) as u32);
        // SAFETY: the kernel writes at most `size` bytes, and on failure none.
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

    /// Fills `vectors` with what is waiting, and returns the number of frames.
    pub fn receive(&self, buffers: &mut RxBuffers) -> io::Result<usize> {
        // SAFETY: zero is a value of every field.
        let (mut messages, mut vectors): ([mmsghdr; MESSAGES], [iovec; MESSAGES]) =
            unsafe { zeroed() };
        let slots = buffers.slots.chunks_exact_mut(SLOT).zip(&mut buffers.notes);
        for ((message, buffer), (slot, note)) in messages.iter_mut().zip(&mut vectors).zip(slots) {
            *buffer = iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: SLOT };
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (buffer, 1);
            (header.msg_control, header.msg_controllen) =
                (from_mut(note).cast(), size_of::<AuxData>());
        }
        // SAFETY: every pointer is to memory that outlives the call, with its size beside it.
        let count = unsafe {
            libc::recvmmsg(
                self.0.as_raw_fd(),
                messages.as_mut_ptr(),
                MESSAGES as u32,
                libc::MSG_TRUNC,
                null_mut(),
            )
        };
        buffers.lens = messages.map(|message| message.msg_len as usize);
        Ok(check(count)? as usize)
    }

    /// Sends from the front of `frames`, and returns how many went.
    pub fn send(&self, frames: &[Mbuf]) -> io::Result<usize> {
        let part = |bytes: &[u8]| iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        // SAFETY: zero is a value of every field.
        let (mut messages, mut vectors): ([mmsghdr; MESSAGES], [[iovec; 2]; MESSAGES]) =
            unsafe { zeroed() };
        for ((message, buffer), frame) in messages.iter_mut().zip(&mut vectors).zip(frames) {
            *buffer = [part(&[0; offload::HEADER]), part(frame.bytes())];
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (buffer.as_mut_ptr(), 2);
        }
        let count = frames.len().min(MESSAGES) as u32;
        // SAFETY: the kernel only reads the buffers, which outlive the call.
        Ok(check(unsafe { libc::sendmmsg(self.0.as_raw_fd(), messages.as_mut_ptr(), count, 0) })?
            as usize)
    }
}

/// The one control message that comes with each frame.
#[repr(C)]
struct AuxData {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

/// Room for one call's frames as the kernel has them.
pub struct RxBuffers {
    slots: Vec<u8>,
    notes: [AuxData; MESSAGES],
    lens: [usize; MESSAGES],
}

impl Default for RxBuffers {
    fn default() -> Self {
        // SAFETY: every field of a control message is an integer, for which zero is valid.
        let notes = unsafe { zeroed() };
        RxBuffers { slots: vec![0; MESSAGES * SLOT], notes, lens: [0; MESSAGES] }
    }
}

impl RxBuffers {
    /// Opens the frame at `at`, once: puts back the VLAN tag that the kernel took off.
    pub fn open(&mut self, at: usize) -> RxFrame {
        let slot = &mut self.slots[at * SLOT..][..SLOT];
        let mut offload = Offload::parse(slot.first_chunk().expect("a slot is longer"));
        let (mut start, aux) = (offload::HEADER, &self.notes[at].data);
        if aux.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            slot.copy_within(start..start + 12, start - 4);
            start -= 4;
            slot[start + 12..][..2].copy_from_slice(&aux.tp_vlan_tpid.to_be_bytes());
            slot[start + 14..][..2].copy_from_slice(&aux.tp_vlan_tci.to_be_bytes());
            offload.shift(4);
        }
        let end = self.lens[at].max(start);
        RxFrame { bytes: at * SLOT + start..at * SLOT + end.min(SLOT), len: end - start, offload }
    }

    pub fn bytes(&self, arrival: &RxFrame) -> &[u8] {
        &self.slots[arrival.bytes.clone()]
    }
}

/// A frame in an [`RxBuffers`].
pub struct RxFrame {
    bytes: std::ops::Range<usize>,
    /// More than its bytes, if it did not fit.
    pub len: usize,
    pub offload: Offload,
}
