//! The XDP program that hands every frame of an interface to the AF_XDP socket of its queue.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use super::errno::check;
use super::interface::Interface;

/// The commands of the `bpf` system call, and the constants that they are given.
const MAP_CREATE: u32 = 0;
const MAP_UPDATE: u32 = 2;
const PROGRAM_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;
const MAP_OF_SOCKETS: u32 = 17;
const PROGRAM_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;

/// An attached program. The kernel detaches it when this is dropped, or when the process is killed.
pub struct Redirect {
    _link: OwnedFd,
    _map: OwnedFd,
}

impl Redirect {
    /// `sockets` has the socket of each receive queue, in order.
    pub fn attach(interface: Interface, sockets: &[BorrowedFd]) -> io::Result<Redirect> {
        // SAFETY: each list of words follows `union bpf_attr` for its command. Every pointer is to
        // a local value that outlives the call, and is of the size that the kernel reads. Each
        // descriptor has just been returned, so nothing else owns it.
        unsafe {
            let create =
                |command, words: &[u64]| bpf(command, words).map(|fd| OwnedFd::from_raw_fd(fd));
            let map =
                create(MAP_CREATE, &[pair(MAP_OF_SOCKETS, 4), pair(4, sockets.len() as u32)])?;
            for (queue, socket) in (0u32..).zip(sockets.iter().map(AsRawFd::as_raw_fd)) {
                bpf(
                    MAP_UPDATE,
                    &[map.as_raw_fd() as u64, &raw const queue as u64, &raw const socket as u64],
                )?;
            }
            let code = program(map.as_raw_fd() as u32);
            let words = [
                pair(PROGRAM_XDP, code.len() as u32),
                code.as_ptr() as u64,
                c"MIT".as_ptr() as u64,
            ];
            let program = create(PROGRAM_LOAD, &words)?;
            let words =
                [pair(program.as_raw_fd() as u32, interface.index as u32), pair(ATTACH_XDP, 0)];
            Ok(Redirect { _link: create(LINK_CREATE, &words)?, _map: map })
        }
    }
}

/// The instructions of `return bpf_redirect_map(map, context->rx_queue_index, XDP_PASS)`.
fn program(map: u32) -> [u64; 6] {
    [
        pair(0x0010_1261, 0),   // r2 = the 32 bits at r1 + 16
        pair(0x0000_1118, map), // r1 = the map, which takes two instructions
        pair(0, 0),
        pair(0x0000_03b7, 2),  // r3 = XDP_PASS
        pair(0x0000_0085, 51), // call bpf_redirect_map
        pair(0x0000_0095, 0),  // exit
    ]
}

/// Two 32-bit fields as one word of a little-endian machine.
fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) | u64::from(second) << 32
}

/// # Safety
///
/// Every word that `command` takes as a pointer must be valid for what the kernel does with it.
unsafe fn bpf(command: u32, words: &[u64]) -> io::Result<i32> {
    // SAFETY: the kernel reads only the given bytes of `words`, and the caller vouches for the
    // pointers among them.
    check(
        unsafe { libc::syscall(libc::SYS_bpf, command, words.as_ptr(), size_of_val(words)) } as i32
    )
}
