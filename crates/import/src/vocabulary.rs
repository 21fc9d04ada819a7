//! What vendors call things: the headings of columns, the states of entries, and the switch itself.
//!
//! The importer knows no vendor. To teach it another table, add that table's words to these lists.

use std::collections::HashMap;
use std::sync::LazyLock;

/// What a column, a label or a JSON key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Mac,
    Ip,
    /// An IP address if the table has a column of MACs, and otherwise a MAC.
    Address,
    Vlan,
    /// A physical port.
    Port,
    /// An interface, which may be a logical one such as `Vlan10`.
    Interface,
    /// Where an entry points. It serves as the port if the entry has no port and no interface.
    Source,
    /// The type or the state of an entry, such as `dynamic`.
    State,
    Age,
    /// A yes or a no that says whether the address is the device's own.
    IsOwn,
    /// A yes or a no that says whether frames to the address are dropped.
    IsDropped,
    /// The numbers and flags that stand to the left of a row.
    Margin,
    /// A known column that a route does not need.
    Unused,
    Unknown,
}

impl Role {
    /// The roles that can give an entry's port, with the most exact first.
    pub const PORTS: [Role; 3] = [Role::Port, Role::Interface, Role::Source];

    /// The part of a route that the role gives, as `--column` spells it.
    pub fn part(self) -> Option<&'static str> {
        match self {
            Role::Mac => Some("mac"),
            Role::Ip => Some("ip"),
            Role::Vlan => Some("vlan"),
            Role::Port | Role::Interface | Role::Source => Some("port"),
            _ => None,
        }
    }
}

/// The headings of each role, in lower case and without spaces or punctuation.
const HEADINGS: [(Role, &str); 12] = [
    (
        Role::Mac,
        "mac macs macaddress macaddresses macaddr hwaddress hwaddr hardwareaddress hardwareaddr \
         physicaladdress physaddr linklayer linklayeraddress linklayeraddr lladdr ethernetaddress \
         destinationmac destinationmacaddress dispmacaddr linklayeradd l2ngl2macaddress",
    ),
    (
        Role::Ip,
        "ip ipaddress ipaddr ipv4 ipv4address ipv6 ipv6address ipv6addr internetaddress hostip \
         ipaddrout",
    ),
    (Role::Address, "address addr destinationaddress host neighbor neighbour"),
    (Role::Vlan, "vlan vlans vlanid vlanname vlantag vid topology dispvlan l2ngl2macvlanname"),
    (
        Role::Port,
        "port ports portid portno portname portindex portlist portvirtualportlist destinationport \
         physicalport physicalinterface phyintf oninterface fsp dispport prt",
    ),
    (
        Role::Interface,
        "interface interfaces interfacename logicalinterface intf iface ifname netif dev intfout \
         l2ngl2maclogicalinterface",
    ),
    (
        Role::Source,
        "source sourceidentifier learnedfrom learntfrom learnedon locatedonport destination dest \
         nexthop nexthops circuit device trunk",
    ),
    (
        Role::State,
        "type mactype addresstype entrytype hwtype flags macflags state status operation fwd \
         learn secure ntfy static protocol protocols prod disptype",
    ),
    (
        Role::Age,
        "age aging ageing agingtime ageingtimer timer idletimer ttl expire expires expiry uptime \
         timestamp",
    ),
    (Role::IsOwn, "bvi islocal"),
    (Role::IsDropped, "filter"),
    (
        Role::Unused,
        "index ifindex ifidx bd bdidx servid id no name vrf vrfname vpn vpninstance vni domain \
         bridge moves lastmove lastchange mask location cevlan subinterface \
         activesource destindex tunneldest remotevtep remoteip vtep vtepip seq seqs seqno",
    ),
];

/// The words that make a heading mean something that a route does not need, as in `Remote IP`.
const OTHER_THINGS: &str = "remote peer vtep tunnel inner ont previous";

/// The words that sentences and titles have, and that headings do not.
pub const PROSE: &str = "the of for are and table entries total show display";

/// The words that give the type or the state of an entry, and so never name a port or a VLAN.
pub const STATES: &str = "dynamic static learned learnt permanent secure igmp self yes no \
    none true false arpa snap ether internet forward bridging aging noaged incomplete incmp reach \
    reachable stale delay probe valid invalid pending failed active inactive alias";

/// The states that mark an address in a MAC table as the device's own.
pub const OWN_STATES: &str = "self cpu management mgmt router intf";

/// The states that mean the same in a neighbour table. In a MAC table, `local` usually means
/// that the address was learned on this switch.
pub const OWN_NEIGHBOUR_STATES: &str = "self local local/broadcast interface oth i l";

pub const UNRESOLVED_STATES: &str = "incomplete incmp failed pend pending invalid";

/// The states and the ports of an entry whose frames are dropped.
pub const DROPS: &str = "drop discard blackhole filtering";

/// The names of a device's interface in a VLAN, without the number.
pub const VLAN_INTERFACES: &str = "vl vlan vlanif vlan-interface irb irb-interface bvi bdi";

/// The names of the ports that lead to the device's processor, without any number.
pub const OWN_PORTS: &str = "cpu cpm router switch self local sup-eth stby-switch";

/// The names of the ports that stand for VXLAN tunnels, without any number.
pub const TUNNEL_PORTS: &str = "vx vxlan nve vtep";

/// The keywords and the flags in the rows of `bridge fdb` and `ip neigh`.
pub const LINUX_WORDS: &str = "dev lladdr vlan master dst vni src_vni nhid port via proto self \
    permanent static sticky offload extern_learn remote router proxy reachable stale delay probe \
    noarp failed incomplete";

/// The starts of port names that some vendors follow with a space, as in `Te 0/1`.
pub const PORT_PREFIXES: &str =
    "fa gi te tf fo hu po ma vl eth gige port-channel port: trunk: unit:";

/// Whether `word` is in a list of words that are separated by spaces, in any case.
pub fn is_in(list: &str, word: &str) -> bool {
    list.as_bytes().split(|&byte| byte == b' ').any(|own| own.eq_ignore_ascii_case(word.as_bytes()))
}

/// Returns a heading as the vocabulary spells it.
pub fn normalize(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Returns the role of a heading that is in the vocabulary as a whole.
pub fn exact_role(heading: &str) -> Option<Role> {
    static ROLES: LazyLock<HashMap<&str, Role>> = LazyLock::new(|| {
        let pairs = |(role, words): (Role, &'static str)| words.split(' ').map(move |w| (w, role));
        HEADINGS.into_iter().flat_map(pairs).collect()
    });
    ROLES.get(&*normalize(heading)).copied()
}

/// Returns the role of one word of a heading. The word may carry a unit or alternatives, as
/// `Age(min)` and `VLAN/VSI/BD` do, or a prefix, as `out-port` does.
pub fn word_role(word: &str) -> Option<Role> {
    exact_role(word)
        .or_else(|| exact_role(word.split(['/', '\\', '(', '[']).next()?))
        .or_else(|| exact_role(word.rsplit(['-', '_']).next()?))
}

/// Whether a table with this heading lists the stations of other devices too, as EVPN's do.
pub fn is_about_remote_stations(heading: &str) -> bool {
    heading.split([' ', '/', '-', '_']).any(|word| is_in("remote vtep remotevtep esi", word))
}

/// Whether a heading is about something other than the entry's own address, VLAN or port.
pub fn is_about_another_thing(heading: &str) -> bool {
    heading.split([' ', '-', '_']).next().is_some_and(|first| is_in(OTHER_THINGS, first))
}
