//! Tests of the dumps that are not tables of text: JSON, flows and l3fwd's rules.

use super::support::{assert_imports, assert_refused, columns, imported, imported_with};
use crate::Options;

#[test]
fn an_l3fwd_rule_has_its_destination_first() {
    assert_eq!(
        imported("R10.0.0.1 10.0.0.2 80 1234 0x06 3\nR10.0.0.0/24 1\n"),
        (vec!["10.0.0.2,10.0.0.1,6,1234,80,3".into()], 1)
    );
}

#[test]
fn exact_flows_become_routes_and_the_higher_priority_wins() {
    let flows = r#"OFPST_FLOW reply (OF1.3) (xid=0x2):
 cookie=0x0, duration=1.0s, table=0, n_packets=0, priority=5,ip,nw_dst=10.0.0.1 actions=output:1
 cookie=0x0, table=0, priority=9,ip,nw_dst=10.0.0.1 actions=output:"eth2",output:3
 ipv6,ipv6_dst=2001:db8::1 actions=set_field:02:00:00:00:00:09->eth_dst,dec_ttl,output:4
 ip,nw_dst=10.0.0.2/32 actions=FLOOD
 ip,nw_dst=10.0.0.3 actions=drop
 ip,nw_dst=10.0.1.0/24 actions=output:1
 ip,nw_dst=10.0.0.4 actions=NORMAL
 ip,nw_dst=10.0.0.5 actions=output:1,resubmit(,2)
 tcp,nw_dst=10.0.0.6,tp_dst=80 actions=output:1
 priority=0 actions=CONTROLLER:65535"#;
    let routes = [
        "10.0.0.1,eth2+3",
        "2001:db8::1,4 via 02:00:00:00:00:09",
        "10.0.0.2,flood",
        "10.0.0.3,drop",
    ];
    assert_eq!(imported(flows), (routes.map(String::from).into(), 6));
}

#[test]
fn entries_of_json_are_found_at_any_depth() {
    let dumps = [
        r#"{"unicastTable": {"tableEntries": [{"vlanId": 8,
            "macAddress": "02:00:00:00:00:01", "interface": "Et1", "moves": 3}]}}"#,
        r#"{"TABLE_mac": {"ROW_mac": {"disp_mac_addr": "0200.0000.0001",
            "disp_vlan": "8", "disp_port": "Et1"}}}"#,
        r#"[{"vlan": 8, "stations": [{"mac": "02:00:00:00:00:01", "ports": ["Et1", "CPU"]}]}]"#,
        r#"{"vlan": [{"data": "8"}], "mac-address": [{"data": "02:00:00:00:00:01"}],
            "interface": [{"data": "Et1"}]}"#,
        "sw#show mac address-table | json\n\
         {\n\
         \x20\"vlan\": 8,\n\
         \x20\"mac\": \"0200.0000.0001\",\n\
         \x20\"port\": \"Et1\"\n\
         }\n\
         sw#",
    ];
    for dump in dumps {
        assert_imports(dump, &["8,02:00:00:00:00:01,Et1"], 0);
    }
    let arp = r#"{"ipV4Neighbors": [{"address": "192.0.2.1",
        "hwAddress": "0200.0000.0001", "interface": "Vlan8, Et1"}]}"#;
    assert_imports(arp, &["192.0.2.1,Et1 via 02:00:00:00:00:01"], 0);
}

#[test]
fn linuxs_json_gives_the_routes_of_its_text() {
    let bridge = r#"[
        {"mac": "02:00:00:00:00:01", "ifname": "p1", "vlan": 8, "flags": [],
            "master": "br", "state": ""},
        {"mac": "02:00:00:00:00:02", "ifname": "p1", "flags": ["self"], "state": "permanent"},
        {"mac": "02:00:00:00:00:03", "ifname": "vx", "vlan": 8, "dst": "192.0.2.9",
            "flags": ["self"], "state": "permanent"}
    ]"#;
    assert_imports(bridge, &["8,02:00:00:00:00:01,p1", "8,02:00:00:00:00:03,vx"], 1);
    let neighbours = r#"[
        {"dst": "2001:db8::1", "dev": "p1", "lladdr": "02:00:00:00:00:01",
            "router": null, "state": ["STALE"]},
        {"dst": "192.0.2.2", "dev": "p1", "state": ["FAILED"]}
    ]"#;
    assert_imports(neighbours, &["2001:db8::1,p1 via 02:00:00:00:00:01"], 1);
    let nameless = r#"{"mac": "2:0:0:0:0:1", "ifname": null, "vlan": 8, "state": ""}"#;
    assert_imports(nameless, &[], 1);
    assert_imports(r#"[{"ifname": "p1", "address": "02:00:00:00:00:01"}]"#, &[], 0);
}

#[test]
fn our_own_listing_needs_a_match_unless_its_names_are_macs() {
    let matching = |fields: &str| Options { fields: fields.parse().ok(), ..Options::default() };
    let macs = r#"[{"name": "02:00:00:00:00:01", "action": "a|b*3"},
        {"name": "02:00:00:00:00:02", "action": null}]"#;
    assert_imports(macs, &["02:00:00:00:00:01,a|b*3"], 1);
    let pairs = r#"[{"name": "8,02:00:00:00:00:01", "action": "a"}]"#;
    assert_refused(pairs, &Options::default(), &["entry 1", "--match"]);
    assert_eq!(imported_with(pairs, &matching("vlan,eth_src")).0, ["8,02:00:00:00:00:01,a"]);
    assert_eq!(imported_with(pairs, &matching("eth_dst")), (vec![], 1));
}

#[test]
fn unknown_keys_of_json_can_be_named() {
    let dump = r#"[{"l3": "192.0.2.1", "mac": "02:00:00:00:00:01", "egress": "p1"}]"#;
    assert_refused(dump, &Options::default(), &["entry 1", "`l3`"]);
    let (routes, _) = imported_with(dump, &columns(&["ip=l3", "port=egress"]));
    assert_eq!(routes, ["192.0.2.1,p1 via 02:00:00:00:00:01"]);
}

#[test]
fn broken_json_is_refused_whole() {
    let entry = r#"{"mac": "02:00:00:00:00:01", "port": "p1"}"#;
    let refused = |dump: String, words| assert_refused(&dump, &Options::default(), words);
    refused(format!("[\n{entry},"), &["line 2", "cut short"]);
    refused(format!("\n[\n{entry}\n{entry}]"), &["line 4", "damaged"]);
    refused(format!("{entry}\n8 0200.0000.0002 Gi1"), &["line 2", "separately"]);
}

#[test]
fn one_line_of_json_may_be_longer_than_a_line_of_text() {
    let entry = |n| format!(r#"{{"note":"\"}},","mac":"0200.0000.{n:04x}","port":"p1"}}"#);
    let dump = format!("[{}]", Vec::from_iter((0..10_000).map(entry)).join(","));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(dump.encode_utf16().flat_map(bytes));
    for saved in [dump.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(imported(saved).0.len(), 10_000);
    }
}
