//! Kernel interfaces and TAP devices. /sys is not used, because it may show another network
//! namespace.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;

use frame::offload;
use libc::{Ioctl, ifreq};

use super::errno::check;
use super::netlink::LinkInfo;

/// An interface of this network namespace, which stays the same one if it is renamed.
#[derive(Clone, Copy)]
pub struct Interface {
    pub index: i32,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Channels {
    pub rx: usize,
    pub tx: usize,
}

/// The commands of ethtool whose answer is nine words.
enum Ethtool {
    GetRings = 0x10,
    GetChannels = 0x3c,
}

fn check_name(name: &str) -> io::Result<()> {
    match name.len() < libc::IFNAMSIZ {
        true => Ok(()),
        false => Err(io::Error::other("an interface's name has at most 15 bytes")),
    }
}

/// Makes the ioctl `code` on the interface `name`, and returns the `ifreq` that the kernel leaves.
/// `prepare` fills in the request's argument.
fn request(
    fd: impl AsFd,
    name: &str,
    code: Ioctl,
    prepare: impl FnOnce(&mut ifreq),
) -> io::Result<ifreq> {
    check_name(name)?;
    // SAFETY: an `ifreq` holds only integers and raw pointers, for which zero is valid.
    let mut request: ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as _);
    prepare(&mut request);
    // SAFETY: every code that this file passes reads or writes one `ifreq`, and `request` is one.
    // `SIOCETHTOOL` also follows its pointer, which `ethtool` has set to the nine words of its answer.
    check(unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), code, &mut request) })?;
    Ok(request)
}

impl Interface {
    pub fn named(name: &str) -> io::Result<Interface> {
        check_name(name)?;
        LinkInfo::named(name, None).map(|link| Interface { index: link.index })
    }

    pub fn info(self) -> io::Result<LinkInfo> {
        LinkInfo::at(self.index)
    }

    /// Makes an ioctl on the interface. A socket of any family serves for that.
    fn request(self, code: Ioctl, prepare: impl FnOnce(&mut ifreq)) -> io::Result<ifreq> {
        request(UnixDatagram::unbound()?, &self.info()?.name, code, prepare)
    }

    pub fn set_mtu(self, mtu: usize) -> io::Result<()> {
        self.request(libc::SIOCSIFMTU, |request| request.ifr_ifru.ifru_mtu = mtu as i32).map(drop)
    }

    /// Asks the driver for one of ethtool's structures of nine words, if it has that.
    fn ethtool(self, command: Ethtool) -> Option<[u32; 9]> {
        let mut words = [0; 9];
        words[0] = command as u32;
        let data = words.as_mut_ptr().cast();
        self.request(libc::SIOCETHTOOL, |request| request.ifr_ifru.ifru_data = data).ok()?;
        Some(words)
    }

    /// The queues that are in use, if the driver says.
    pub fn channels(self) -> Option<Channels> {
        let [.., rx, tx, _, combined] = self.ethtool(Ethtool::GetChannels)?;
        let channels = Channels { rx: (rx + combined) as usize, tx: (tx + combined) as usize };
        (channels.rx > 0 && channels.tx > 0).then_some(channels)
    }

    /// The descriptors in each of the device's receive rings, if the driver says.
    pub fn rx_descriptors(self) -> Option<u32> {
        let [.., rx, _, _, _] = self.ethtool(Ethtool::GetRings)?;
        Some(rx)
    }

    pub fn set_up(self) -> io::Result<()> {
        // SAFETY: the whole union was zeroed, and any bits are a valid `ifru_flags`.
        let flags = unsafe { self.request(libc::SIOCGIFFLAGS, |_| ())?.ifr_ifru.ifru_flags };
        let prepare =
            |request: &mut ifreq| request.ifr_ifru.ifru_flags = flags | libc::IFF_UP as i16;
        self.request(libc::SIOCSIFFLAGS, prepare).map(drop)
    }
}

/// Describes a TAP device, under whichever name and in whichever network namespace it now is.
pub fn tap_info(tap: &File) -> io::Result<LinkInfo> {
    let name = request(tap, "", libc::TUNGETIFF, |_| ())?.ifr_name.map(|byte| byte as u8);
    let name = String::from_utf8_lossy(&name);
    // SAFETY: `TUNGETDEVNETNS` takes no argument, and returns a descriptor that nothing else owns.
    let namespace =
        unsafe { OwnedFd::from_raw_fd(check(libc::ioctl(tap.as_raw_fd(), libc::TUNGETDEVNETNS))?) };
    LinkInfo::named(name.trim_end_matches('\0'), Some(namespace.as_fd()))
}

/// The id of the group called `name`.
pub fn group_id(name: &str) -> Option<u32> {
    let (name, mut buffer, mut found) =
        (CString::new(name).ok()?, vec![0; 1 << 20], std::ptr::null_mut());
    // SAFETY: zero is valid for every field of a `group`, and the call writes only to `group`, to
    // `found`, and to `buffer` within its length.
    unsafe {
        let mut group: libc::group = std::mem::zeroed();
        libc::getgrnam_r(name.as_ptr(), &mut group, buffer.as_mut_ptr(), buffer.len(), &mut found);
        (!found.is_null()).then_some(group.gr_gid)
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
