//! The AF_XDP socket of one queue of an interface. Frames are copied between its buffers and mbufs.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use anyhow::Result;
use dpdk::{BURST, Mbuf, Pool};
use frame::Frame;
use rustix::net::xdp::{self, SocketAddrXdp, SocketAddrXdpFlags, XdpUmemReg, XdpUmemRegFlags};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use super::ring::{Ring, SLOTS};
use crate::port::linux::{Interface, SharedMemory};
use crate::port::queues::{Receive, Transmit};

pub struct Socket {
    pub fd: OwnedFd,
    /// `SLOTS` buffers for sending, followed by those for receiving.
    buffers: SharedMemory,
    buffer_size: u32,
    /// The empty buffers that the kernel may fill, and the frames that it has put in them.
    fill: Ring<2>,
    rx: Ring<4>,
    /// The frames to send, and the buffers that the kernel has finished with.
    tx: Ring<4>,
    completion: Ring<2>,
}

impl Socket {
    pub fn new(buffer_size: u32, rx_buffers: u32) -> io::Result<Socket> {
        let fd = net::socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        let len = (SLOTS + rx_buffers) * buffer_size;
        let (buffers, flags) = (SharedMemory::new(len as usize)?, XdpUmemRegFlags::empty());
        let (addr, len, chunk_size) = (buffers.address(), len.into(), buffer_size);
        sockopt::set_xdp_umem_reg(
            &fd,
            XdpUmemReg { addr, len, chunk_size, headroom: 0, flags, tx_metadata_len: 0 },
        )?;
        sockopt::set_xdp_umem_fill_ring_size(&fd, rx_buffers)?;
        sockopt::set_xdp_umem_completion_ring_size(&fd, SLOTS)?;
        sockopt::set_xdp_rx_ring_size(&fd, rx_buffers)?;
        sockopt::set_xdp_tx_ring_size(&fd, SLOTS)?;
        let layouts = sockopt::xdp_mmap_offsets(&fd)?;
        let fill = Ring::map(&fd, xdp::XDP_UMEM_PGOFF_FILL_RING, layouts.fr, rx_buffers)?;
        fill.produce((SLOTS..SLOTS + rx_buffers).map(|buffer| [buffer * buffer_size, 0]));
        Ok(Socket {
            rx: Ring::map(&fd, xdp::XDP_PGOFF_RX_RING, layouts.rx, rx_buffers)?,
            tx: Ring::map(&fd, xdp::XDP_PGOFF_TX_RING, layouts.tx, SLOTS)?,
            completion: Ring::map(&fd, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, layouts.cr, SLOTS)?,
            fill,
            fd,
            buffers,
            buffer_size,
        })
    }

    pub fn bind(&self, interface: Interface, queue: u32) -> rustix::io::Result<()> {
        let flags = SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP;
        net::bind(&self.fd, &SocketAddrXdp::new(flags, interface.index as u32, queue))
    }

    pub fn missed(&self) -> u64 {
        sockopt::xdp_statistics(&self.fd)
            .map_or(0, |counts| counts.rx_dropped + counts.rx_ring_full.unwrap_or(0))
    }
}

pub struct Rx {
    pub socket: Arc<Socket>,
    pub pool: Arc<Pool>,
}

impl Receive for Rx {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let (socket, start) = (&*self.socket, frames.len());
        let (count, mut emptied) = (socket.rx.waiting().min(BURST), [[0; 2]; BURST]);
        if count == 0 && socket.fill.needs_wakeup() {
            // The call receives nothing, and the next poll repeats it if it fails.
            let _ = net::recv(&socket.fd, &mut [0u8; 0], RecvFlags::DONTWAIT);
        }
        if count == 0 || !self.pool.allocate(frames, count) {
            return Ok(());
        }
        let mut places = frames[start..].iter_mut().zip(&mut emptied);
        socket.rx.consume(count, |[offset, _, len, _]| {
            let (frame, emptied) = places.next().expect("each entry has an mbuf");
            socket.buffers.read(offset as usize, frame.resize(len as usize));
            emptied[0] = offset & !(socket.buffer_size - 1);
        });
        socket.fill.produce(emptied.into_iter().take(count));
        Ok(())
    }

    fn notification_fds(&self) -> Option<Vec<BorrowedFd<'_>>> {
        Some(vec![self.socket.fd.as_fd()])
    }
}

pub struct Tx {
    socket: Arc<Socket>,
    /// The offsets of the buffers that the kernel does not hold.
    free: Vec<u32>,
}

impl Tx {
    pub fn new(socket: Arc<Socket>) -> Tx {
        Tx { free: (0..SLOTS).map(|buffer| buffer * socket.buffer_size).collect(), socket }
    }
}

impl Transmit for Tx {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let Tx { socket, free } = self;
        socket.completion.consume(socket.completion.waiting(), |[offset, _]| free.push(offset));
        // The port's MTU keeps every frame within one buffer.
        socket.tx.produce(frames.drain(..frames.len().min(free.len())).filter_map(|frame| {
            let offset = free.pop()?;
            socket.buffers.write(offset as usize, frame.bytes());
            Some([offset, 0, frame.len() as u32, 0])
        }));
        self.flush()
    }

    /// Asks the kernel to send, for as long as it makes progress. One call sends at most 32 frames.
    fn flush(&mut self) -> Result<()> {
        let mut before = usize::MAX;
        while (1..before).contains(&self.socket.tx.waiting()) {
            before = self.socket.tx.waiting();
            // After an error, the frames stay in the ring for the next flush.
            let _ = net::send(&self.socket.fd, &[], SendFlags::DONTWAIT);
        }
        Ok(())
    }
}
