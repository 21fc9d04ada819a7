//! Asks the kernel about one interface, over rtnetlink. Unlike an ioctl, this follows an interface
//! by its index, and can reach into another network namespace.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use bytes::{Buf, BufMut};
use frame::Mac;
use libc::{IFLA_ADDRESS, IFLA_IFNAME, IFLA_MASTER, IFLA_MTU, IFLA_STATS64};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

const IFLA_TARGET_NETNSID: u16 = 46;
const NETNSA_NSID: u16 = 1;
const NETNSA_FD: u16 = 3;

/// The sizes of a `nlmsghdr` and of an `ifinfomsg`.
const HEADER: usize = 16;
const LINK_HEADER: usize = 16;

pub struct LinkInfo {
    pub index: i32,
    pub name: String,
    /// `None` if the interface is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: usize,
    /// Whether the interface is set up and has a carrier.
    pub is_up: bool,
    pub is_loopback: bool,
    /// The index of the bridge or the bond that the interface is a member of.
    pub master: Option<i32>,
    pub tx_dropped: u64,
}

impl LinkInfo {
    pub fn at(index: i32) -> io::Result<LinkInfo> {
        Self::get(index, &[])
    }

    /// Finds an interface by name, in the network namespace `namespace` or else in this one.
    pub fn named(name: &str, namespace: Option<BorrowedFd>) -> io::Result<LinkInfo> {
        let id =
            namespace.map(namespace_id).transpose()?.filter(|&id| id >= 0).map(i32::to_ne_bytes);
        let name = [name.as_bytes(), &[0]].concat();
        let target = id.iter().map(|id| (IFLA_TARGET_NETNSID, &id[..]));
        Self::get(0, &target.chain([(IFLA_IFNAME, &name[..])]).collect::<Vec<_>>())
    }

    fn get(index: i32, attributes: &[(u16, &[u8])]) -> io::Result<LinkInfo> {
        let mut header = [0; LINK_HEADER];
        header[4..8].copy_from_slice(&index.to_ne_bytes());
        Self::parse(&ask(libc::RTM_GETLINK, &header, attributes)?)
    }

    pub(crate) fn parse(answer: &[u8]) -> io::Result<LinkInfo> {
        let (mut header, attributes) =
            answer.split_at_checked(LINK_HEADER).ok_or(io::ErrorKind::InvalidData)?;
        let (_, kind, index, flags) =
            (header.get_u16_ne(), header.get_u16_ne(), header.get_i32_ne(), header.get_i32_ne());
        let get = |wanted| attribute(attributes, wanted);
        let (is_ethernet, up) = (
            matches!(kind, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
            libc::IFF_UP | libc::IFF_LOWER_UP,
        );
        Ok(LinkInfo {
            index,
            name: String::from_utf8_lossy(get(IFLA_IFNAME)).trim_end_matches('\0').into(),
            mac: get(IFLA_ADDRESS).try_into().ok().filter(|_| is_ethernet).map(Mac),
            mtu: get(IFLA_MTU).try_get_u32_ne()? as usize,
            is_up: flags & up == up,
            is_loopback: flags & libc::IFF_LOOPBACK != 0,
            master: get(IFLA_MASTER).try_get_i32_ne().ok(),
            // This is the eighth counter of a `rtnl_link_stats64`.
            tx_dropped: get(IFLA_STATS64).get(7 * 8..).unwrap_or_default().try_get_u64_ne()?,
        })
    }
}

/// The id by which this network namespace knows another, or -1 if it has none, as for itself.
fn namespace_id(namespace: BorrowedFd) -> io::Result<i32> {
    let answer =
        ask(libc::RTM_GETNSID, &[0; 4], &[(NETNSA_FD, &namespace.as_raw_fd().to_ne_bytes())])?;
    Ok(attribute(answer.get(4..).unwrap_or_default(), NETNSA_NSID).try_get_i32_ne()?)
}

/// Sends one request, and returns the body of its answer.
fn ask(kind: u16, header: &[u8], attributes: &[(u16, &[u8])]) -> io::Result<Vec<u8>> {
    let mut request = vec![0; 4];
    request.put_u16_ne(kind);
    request.put_u16_ne(libc::NLM_F_REQUEST as u16);
    request.put_u64(0);
    request.put_slice(header);
    for (kind, value) in attributes {
        request.put_u16_ne(4 + value.len() as u16);
        request.put_u16_ne(*kind);
        request.put_slice(value);
        request.resize(request.len().next_multiple_of(4), 0);
    }
    let len = request.len() as u32;
    request[..4].copy_from_slice(&len.to_ne_bytes());

    let socket =
        net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
    net::send(&socket, &request, SendFlags::empty())?;
    let mut answer = [0; 16 << 10];
    let (len, _) = net::recv(&socket, &mut answer, RecvFlags::empty())?;
    let mut body = &answer[HEADER.min(len)..len];
    match i32::from((&answer[4..]).get_u16_ne()) {
        libc::NLMSG_ERROR => Err(io::Error::from_raw_os_error(-body.try_get_i32_ne()?)),
        _ => Ok(body.into()),
    }
}

/// The value of an attribute, which is empty if there is none.
fn attribute(mut attributes: &[u8], wanted: u16) -> &[u8] {
    while let (Ok(len), Ok(kind)) = (attributes.try_get_u16_ne(), attributes.try_get_u16_ne()) {
        let len = usize::from(len).saturating_sub(4);
        if kind == wanted {
            return attributes.get(..len).unwrap_or_default();
        }
        attributes = attributes.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    &[]
}
