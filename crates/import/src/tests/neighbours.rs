//! Tests of ARP and neighbour tables as text.

use super::support::{assert_imports, imported_with};
use crate::Options;

const ROUTE: &str = "192.0.2.1,p1 via 02:00:00:00:00:01";

#[test]
fn a_table_with_ip_addresses_gives_routes_to_neighbours() {
    let tables = [
        "MAC Address        Address    Name  Interface  Flags\n\
         02:00:00:00:00:01  192.0.2.1  gw    p1         none",
        "Address    HWtype  HWaddress          Flags Mask  Iface\n\
         192.0.2.1  ether   02:00:00:00:00:01  C           p1",
        "VR    Destination  Mac                Age  VLAN  VID  Port\n\
         main  192.0.2.1    02:00:00:00:00:01  4    lab   8    p1",
        "IPv4 Address: 192.0.2.1\nLink-layer : 0200-0000-0001   State : STALE\nInterface  : p1",
        "0 DC address=192.0.2.1 mac-address=02:00:00:00:00:01 interface=p1",
        "gw (192.0.2.1) at 2:0:0:0:0:1 [ether] on p1",
        "192.0.2.1 dev p1 lladdr 02:00:00:00:00:01 STALE",
        "  p1 192.0.2.1 0200.0000.0001 40",
    ];
    for table in tables {
        assert_imports(table, &[ROUTE], 0);
    }
}

#[test]
fn incomplete_entries_and_the_routers_own_are_counted() {
    let ages = "
Protocol  Address    Age (min)  Hardware Addr   Type  Interface
Internet  192.0.2.1          3  0200.0000.0001  ARPA  p1
Internet  192.0.2.2          0  Incomplete      ARPA
Internet  192.0.2.3          -  0200.0000.0003  ARPA  p1";
    let types = "
IP ADDRESS  MAC ADDRESS     EXPIRE(M) TYPE  INTERFACE
                                 VLAN/CEVLAN
192.0.2.1   0200-0000-0001  12        D-0   p1
                                   8/-
192.0.2.2   0000-0000-0000  1         D-0   p1
192.0.2.3   0200-0000-0003            I -   p1";
    let remarks = "
IP Address  MAC Address        Expiry     Type    Interface
192.0.2.1   02:00:00:00:00:01  01h00m00s  Dyn[I]  p1
192.0.2.2   (incomplete)       00h00m00s  Dyn[I]  p1
192.0.2.3   02:00:00:00:00:03  00h00m00s  Oth[I]  p1";
    for table in [ages, types, remarks] {
        assert_imports(table, &[ROUTE], 2);
    }
}

#[test]
fn a_static_entry_needs_no_age() {
    let table = "Address    Age  Hardware Addr   State   Interface\n\
                 192.0.2.1  -    0200.0000.0001  Static  p1";
    assert_imports(table, &[ROUTE], 0);
}

#[test]
fn the_physical_port_is_preferred_to_the_interface() {
    let tables = [
        "Address    MAC Address     Interface  Physical Interface\n\
         192.0.2.1  0200.0000.0001  Vlan8      p1\n\
         192.0.2.2  0200.0000.0002  Vlan8      -",
        "Address    Hardware Addr   Interface\n\
         192.0.2.1  0200.0000.0001  Vlan8, p1\n\
         192.0.2.2  0200.0000.0002  Vlan8, not learned",
        "Address    MAC Address     Pref Source  Interface\n\
         192.0.2.1  0200.0000.0001  50   icmpv6  irb.8 [p1]\n\
         192.0.2.2  0200.0000.0002  50   icmpv6  Vlan8",
    ];
    for table in tables {
        assert_imports(table, &[ROUTE, "192.0.2.2,Vlan8 via 02:00:00:00:00:02"], 0);
    }
}

#[test]
fn a_long_address_or_port_may_wrap() {
    let table = "
IPv6 Address     Linklayer Address  State  Interface
2001:db8:aaaa:bbbb:cccc::1
                 02:00:00:00:00:01  stale  xgei-0/1
                                           /2.30";
    assert_imports(table, &["2001:db8:aaaa:bbbb:cccc::1,xgei-0/1/2.30 via 02:00:00:00:00:01"], 0);
}

#[test]
fn a_host_name_does_not_turn_a_neighbour_into_a_station() {
    assert_imports("Address  HWaddress          Iface\ngateway  02:00:00:00:00:01  p1", &[], 1);
}

#[test]
fn the_port_can_be_given_where_a_dump_has_none() {
    let options = Options { port: "p1".parse().ok(), ..Options::default() };
    for table in
        ["IP Address  MAC\n192.0.2.1   0200.0000.0001", "192.0.2.1 lladdr 2:0:0:0:0:1 STALE"]
    {
        assert_imports(table, &[], 1);
        assert_eq!(imported_with(table, &options).0, [ROUTE]);
    }
}

#[test]
fn broadcast_and_multicast_entries_are_left_out() {
    let table = "
Internet Address      Physical Address      Type      Interface
192.0.2.7             02-00-00-00-00-07     dynamic   eth1
192.0.2.255           ff-ff-ff-ff-ff-ff     static    eth1
224.0.0.22            01-00-5e-00-00-16     static    eth1";
    assert_imports(table, &["192.0.2.7,eth1 via 02:00:00:00:00:07"], 2);
    let lines = "
? (192.0.2.7) at 2:0:0:0:0:7 on en0
? (224.0.0.251) at 1:0:5e:0:0:fb on en0 permanent
ff02::16 dev en0 lladdr 33:33:00:00:00:16 NOARP";
    assert_imports(lines, &["192.0.2.7,en0 via 02:00:00:00:00:07"], 2);
}
