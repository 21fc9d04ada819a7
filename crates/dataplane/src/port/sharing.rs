//! Finds out who else forwards a kernel interface's frames, which would then be delivered twice.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use model::port::PortName;

use super::linux::{Interface, LinkInfo};

/// An abstract socket whose name tells other forwarders in this network namespace that an interface
/// is taken. The kernel removes the name when the process ends.
pub struct Claim {
    _socket: Option<UnixDatagram>,
}

impl Claim {
    /// Claims an interface if it is free, and says why its frames may be duplicated.
    fn new(name: &str) -> (Claim, Vec<String>) {
        let Ok(link) = Interface::named(name).and_then(|interface| interface.info()) else {
            return (Claim { _socket: None }, Vec::new());
        };
        let address = SocketAddr::from_abstract_name(format!("concise/interface/{}", link.index));
        let (socket, mut warnings) =
            (address.and_then(|address| UnixDatagram::bind_addr(&address)).ok(), Vec::new());
        if socket.is_none() {
            warnings.push(format!(
                "another forwarder has `{name}`, so its frames may be delivered twice"
            ));
        }
        if let Some(LinkInfo { name: master, .. }) =
            link.master.and_then(|index| LinkInfo::at(index).ok())
        {
            warnings.push(format!(
                "`{name}` is a member of `{master}`, so the kernel may forward its frames too; take it out with `ip link set {name} nomaster`"
            ));
        }
        if link.is_loopback {
            warnings.push(format!(
                "`{name}` is a loopback interface, so every frame that is sent there comes in again"
            ));
        }
        (Claim { _socket: socket }, warnings)
    }

    pub fn with_warnings(port: &PortName, interface: &str) -> Claim {
        let (claim, warnings) = Claim::new(interface);
        warnings.iter().for_each(|warning| log::warn!("port {port}: {warning}"));
        claim
    }
}

/// Says why the frames of an interface would be duplicated if a port used it.
pub fn sharing_warnings(interface: &str) -> Vec<String> {
    Claim::new(interface).1
}
