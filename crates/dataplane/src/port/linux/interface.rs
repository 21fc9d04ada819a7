//! The settings of a kernel interface. They are read by ioctl, since /sys may show another namespace.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;

use libc::{Ioctl, ifreq};
use model::frame::Mac;

use super::errno::check;

pub struct Interface {
    name: String,
    /// Any socket will do for these requests.
    socket: UnixDatagram,
}

/// Makes a request that takes an `ifreq`, and returns the answer.
fn request(
    fd: impl AsFd,
    name: &str,
    code: Ioctl,
    prepare: impl FnOnce(&mut ifreq),
) -> io::Result<ifreq> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::Error::other("an interface's name has at most 15 bytes"));
    }
    // SAFETY: zero is a value of every field.
    let mut request: ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as _);
    prepare(&mut request);
    // SAFETY: every code used in this file reads or writes one `ifreq`.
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
        // SAFETY: the union was zeroed, and its fields are plain numbers.
        Ok(unsafe { self.get(libc::SIOCGIFINDEX)?.ifru_ifindex })
    }

    pub fn mtu(&self) -> io::Result<usize> {
        // SAFETY: as in `index`.
        Ok(unsafe { self.get(libc::SIOCGIFMTU)?.ifru_mtu } as usize)
    }

    fn flags(&self) -> io::Result<i32> {
        // SAFETY: as in `index`.
        Ok(unsafe { self.get(libc::SIOCGIFFLAGS)?.ifru_flags }.into())
    }

    /// The interface's address, unless it is not Ethernet.
    pub fn mac(&self) -> io::Result<Option<Mac>> {
        // SAFETY: as in `index`.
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

/// Creates a TAP device, which lasts as long as the file: a read or a write is one frame. It offers
/// no offload, so the kernel hands over finished frames.
pub fn create_tap(name: &str) -> io::Result<File> {
    let mut options = File::options();
    let file =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI) as i16;
    request(&file, name, libc::TUNSETIFF, |request| request.ifr_ifru.ifru_flags = flags)?;
    // A persistent device keeps the offloads of its last user.
    // SAFETY: this request takes a number.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, 0 as libc::c_ulong) })?;
    Ok(file)
}
