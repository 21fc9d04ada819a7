//! Reading and changing the settings of a kernel interface, and creating TAP devices.
//!
//! The settings are read by ioctl, because /sys may show another network namespace.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;

use libc::{Ioctl, ifreq};
use model::frame::{Mac, offload};

use super::errno::check;

pub struct Interface {
    name: String,
    /// The socket that the ioctls are made on. A socket of any family works.
    socket: UnixDatagram,
}

/// Makes the ioctl `code` on the interface `name`, and returns the `ifreq` that the kernel leaves.
/// `prepare` fills in the request's argument.
fn request(
    fd: impl AsFd,
    name: &str,
    code: Ioctl,
    prepare: impl FnOnce(&mut ifreq),
) -> io::Result<ifreq> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::Error::other("an interface's name has at most 15 bytes"));
    }
    // SAFETY: an `ifreq` holds only integers and raw pointers, for which zero is valid.
    let mut request: ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as _);
    prepare(&mut request);
    // SAFETY: every code that this file passes reads or writes one `ifreq`, and `request` is one.
    check(unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), code, &mut request) })?;
    Ok(request)
}

impl Interface {
    pub fn named(name: &str) -> io::Result<Interface> {
        let interface = Interface { name: name.into(), socket: UnixDatagram::unbound()? };
        interface.index()?;
        Ok(interface)
    }

    fn get(&self, code: Ioctl) -> io::Result<libc::__c_anonymous_ifr_ifru> {
        Ok(request(&self.socket, &self.name, code, |_| ())?.ifr_ifru)
    }

    pub(super) fn index(&self) -> io::Result<i32> {
        // SAFETY: the whole union was zeroed, and any bits are a valid `ifru_ifindex`.
        Ok(unsafe { self.get(libc::SIOCGIFINDEX)?.ifru_ifindex })
    }

    pub fn mtu(&self) -> io::Result<usize> {
        // SAFETY: the whole union was zeroed, and any bits are a valid `ifru_mtu`.
        Ok(unsafe { self.get(libc::SIOCGIFMTU)?.ifru_mtu } as usize)
    }

    fn flags(&self) -> io::Result<i32> {
        // SAFETY: the whole union was zeroed, and any bits are a valid `ifru_flags`.
        Ok(unsafe { self.get(libc::SIOCGIFFLAGS)?.ifru_flags }.into())
    }

    /// Returns the interface's MAC address, or `None` if the interface is not Ethernet.
    pub fn mac(&self) -> io::Result<Option<Mac>> {
        // SAFETY: the whole union was zeroed, and any bits are a valid `ifru_hwaddr`.
        let address = unsafe { self.get(libc::SIOCGIFHWADDR)?.ifru_hwaddr };
        let ethernet = matches!(address.sa_family, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK);
        Ok(ethernet.then(|| Mac(std::array::from_fn(|at| address.sa_data[at] as u8))))
    }

    pub fn link_up(&self) -> bool {
        self.flags().is_ok_and(|flags| flags & libc::IFF_RUNNING != 0)
    }

    pub fn set_mtu(&self, mtu: usize) -> io::Result<()> {
        let prepare = |request: &mut ifreq| request.ifr_ifru.ifru_mtu = mtu as i32;
        request(&self.socket, &self.name, libc::SIOCSIFMTU, prepare).map(drop)
    }

    pub fn set_up(&self) -> io::Result<()> {
        let flags = (self.flags()? | libc::IFF_UP) as i16;
        let prepare = |request: &mut ifreq| request.ifr_ifru.ifru_flags = flags;
        request(&self.socket, &self.name, libc::SIOCSIFFLAGS, prepare).map(drop)
    }
}

/// Creates a TAP device, which exists until the returned file is closed. Each read or write of the
/// file is one frame, after a `virtio_net_hdr`.
pub fn create_tap(name: &str) -> io::Result<File> {
    let mut options = File::options();
    let file =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as i16;
    request(&file, name, libc::TUNSETIFF, |request| request.ifr_ifru.ifru_flags = flags)?;
    // A persistent device keeps the size of header that its last user chose.
    let size = offload::HEADER as libc::c_int;
    // SAFETY: `TUNSETVNETHDRSZ` reads one `int`, and `size` outlives the call.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETVNETHDRSZ, &size) })?;
    Ok(file)
}

/// Lets the kernel send large TCP frames and unfinished checksums through a TAP device, or makes it
/// finish every frame itself.
pub fn set_tap_offloads(tap: &File, on: bool) -> io::Result<()> {
    let all = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
    let offloads = libc::c_ulong::from(if on { all } else { 0 });
    // SAFETY: `TUNSETOFFLOAD` takes an integer, so the kernel follows no pointer.
    check(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) }).map(drop)
}
