//! The tables of VXLAN and EVPN, with `--tunnel` and without.

use super::support::{assert_imports, assert_refused, columns, imported_with};
use crate::Options;

fn tunnel() -> Options {
    Options { tunnel: Some("vx".parse().unwrap()), ..Options::default() }
}

#[track_caller]
fn assert_with(options: &Options, dump: &str, routes: &[&str], left_out: usize) {
    let (found, found_left_out) = imported_with(dump, options);
    assert_eq!(
        (Vec::from_iter(found.iter().map(|route| &**route)), found_left_out),
        (routes.into(), left_out)
    );
}

const FRR: &str = "
leaf# show evpn mac vni 5010
MAC               Type   Flags Intf/Remote ES/VTEP            VLAN  Seq #'s
02:00:00:00:00:01 remote       03:44:38:39:ff:ff:01:00:00:01        0/0
02:00:00:00:00:02 local        swp1                           10    0/0
02:00:00:00:00:03 remote       192.0.2.12                           0/0";

#[test]
fn a_remote_station_of_evpn_is_in_the_vlan_of_its_vni() {
    let routes = ["10,02:00:00:00:00:02,swp1", "10,02:00:00:00:00:03,vx to 192.0.2.12"];
    assert_with(&tunnel(), FRR, &routes, 1);
    assert_imports(FRR, &routes[..1], 2);

    let only_remote = FRR.replace(
        "local        swp1                           10",
        "remote       192.0.2.13                       ",
    );
    let told = Options { vlans: vec![("5010".into(), 30)], ..tunnel() };
    let routes = ["30,02:00:00:00:00:02,vx to 192.0.2.13", "30,02:00:00:00:00:03,vx to 192.0.2.12"];
    assert_with(&told, &only_remote, &routes, 1);

    let by_vni = Options { fields: Some("vni,eth_dst".parse().unwrap()), ..tunnel() };
    let routes = ["5010,02:00:00:00:00:02,swp1", "5010,02:00:00:00:00:03,vx to 192.0.2.12"];
    assert_with(&by_vni, FRR, &routes, 1);
}

#[test]
fn each_vni_of_one_dump_keeps_its_own_vlan() {
    let second = FRR.replace("leaf# show evpn mac vni 5010", "VNI 5020 #MACs (local and remote) 3");
    let dump = FRR.to_owned() + &second.replace(" 10 ", " 20 ");
    let (routes, _) = imported_with(dump, &tunnel());
    assert_eq!(routes[1], "10,02:00:00:00:00:03,vx to 192.0.2.12");
    assert_eq!(routes[3], "20,02:00:00:00:00:03,vx to 192.0.2.12");
}

#[test]
fn evpn_in_json_has_each_mac_as_a_key() {
    let dump = r#"{"numMacs":2,"macs":{
        "02:00:00:00:00:02":{"type":"local","intf":"swp1","vlan":10},
        "02:00:00:00:00:03":{"type":"remote","remoteVtep":"192.0.2.12"}}}"#;
    let routes = ["10,02:00:00:00:00:02,swp1", "10,02:00:00:00:00:03,vx to 192.0.2.12"];
    assert_with(&tunnel(), dump, &routes, 0);
}

#[test]
fn a_bridge_gives_the_vlan_and_its_tunnel_the_far_end() {
    let dump = "
02:00:00:00:00:01 dev swp1 vlan 10 master br0
02:00:00:00:00:01 dev swp1 self
02:00:00:00:00:02 dev tun10 vlan 10 extern_learn master br0
02:00:00:00:00:03 dev tun10 vlan 10 extern_learn master br0
00:00:00:00:00:00 dev tun10 dst 192.0.2.11 self permanent
02:00:00:00:00:02 dev tun10 dst 2001:db8::11 self extern_learn
02:00:00:00:00:03 dev tun10 nhid 536870913 self extern_learn";
    let local = "10,02:00:00:00:00:01,swp1";
    assert_with(&tunnel(), dump, &[local, "10,02:00:00:00:00:02,vx to 2001:db8::11"], 5);
    assert_imports(dump, &[local, "10,02:00:00:00:00:02,tun10", "10,02:00:00:00:00:03,tun10"], 4);

    let alone = "02:00:00:00:00:02 dev tun10 dst 192.0.2.12 self permanent";
    assert_with(&tunnel(), alone, &["02:00:00:00:00:02,vx to 192.0.2.12"], 0);
}

#[test]
fn a_vendors_table_has_the_far_end_in_a_column_or_after_the_port() {
    let one = "10,02:00:00:00:00:01,vx to 192.0.2.11";
    let in_a_column = "
VLAN  Mac Address     Type      Prt  VTEP             Moves   Last Move
  10  0200.0000.0001  EVPN      Vx1  192.0.2.11       1       0:05:12 ago
  10  0200.0000.0002  EVPN      Vx1  192.0.2.11       1       0:05:12 ago
                                     192.0.2.12";
    let shared = "10,02:00:00:00:00:02,vx to 192.0.2.11|vx to 192.0.2.12";
    assert_with(&tunnel(), in_a_column, &[one, shared], 0);
    let after_the_port = "
   VLAN     MAC Address      Type      age     Secure NTFY Ports
C   10     0200.0000.0001   dynamic  0         F      F    nve1(192.0.2.11)
*   10     0200.0000.0002   dynamic  0         F      F    Eth1/1
C   10     0200.0000.0003   dynamic  0         F      F    nve1";
    assert_with(&tunnel(), after_the_port, &[one, "10,02:00:00:00:00:02,Eth1/1"], 1);
    let with_borders = "
| VLAN   | MAC               | RemoteVTEP   |  VNI | Type    |
| Vlan10 | 02:00:00:00:00:01 | 192.0.2.11   | 5010 | dynamic |";
    assert_with(&tunnel(), with_borders, &[one], 0);
    let as_next_hop = "
Topology    Mac Address    Prod   Flags         Seq No     Next-Hops
10          0200.0000.0001 BGP    Rcv           0          192.0.2.11 (Label: 5010)";
    assert_with(&tunnel(), as_next_hop, &[one], 0);
}

#[test]
fn a_local_neighbour_of_evpn_is_an_attached_host() {
    let dump = "
Neighbor     Type   Flags State    MAC               Remote ES/VTEP   Seq #'s
192.0.2.5    local        active   02:00:00:00:00:05                  0/0
192.0.2.6    remote       active   02:00:00:00:00:06 192.0.2.99       0/0";
    let options = Options { port: Some("lan".parse().unwrap()), ..Options::default() };
    assert_with(&options, dump, &["192.0.2.5,lan via 02:00:00:00:00:05"], 1);
}

#[test]
fn a_suggested_column_can_be_pasted_and_could_be_the_port() {
    let dump = "
MAC                Gen    Peer's way
02:00:00:00:00:01  0/0    swp1"
        .replace("Peer's", "Host's");
    assert_refused(&dump, &Options::default(), &["--column 'port=Hosts way'"]);
    assert_with(&columns(&["port=Hosts way"]), &dump, &["02:00:00:00:00:01,swp1"], 0);
}
