//! Tests of the importer on small dumps of each kind.

use super::{Options, import};

/// Imports a dump, and returns its routes as lines of text and the number of rows left out.
fn imported(dump: &str) -> (Vec<String>, usize) {
    let import = import(dump.as_bytes(), &Options::default()).unwrap();
    let left_out = import.left_out.values().map(Vec::len).sum();
    assert_eq!(import.routes.len() + left_out, import.rows, "a row vanished");
    (
        import
            .routes
            .iter()
            .map(|(name, action)| format!("{},{action}", import.fields.print(name)))
            .collect(),
        left_out,
    )
}

#[test]
fn mac_tables_are_read_by_their_headings_and_shapes() {
    let tables = [
        (
            "GE0/0/7",
            "MAC Address    VLAN/VSI/BD   Learned-From   Type\n0200-0000-0001 10/-/-        GE0/0/7        dynamic",
        ),
        (
            "XGE1/0/2",
            "MAC Address      VLAN ID    State      Port/Nickname   Aging\n0200-0000-0001   10         Learned    XGE1/0/2        Y",
        ),
        (
            "Te0/12",
            "VlanId     Mac Address           Type          Interface        State\n 10\t02:00:00:00:00:01\tDynamic\tTe 0/12\tActive",
        ),
        (
            "1:5",
            "Mac                     Vlan       Age  Flags         Port / Virtual Port List\n02:00:00:00:00:01    Users(0010) 0027  d m           1:5",
        ),
        (
            "7",
            "MAC Address          VLAN     Type                      Port\n02:00:00:00:00:01    10       dynamic                   7",
        ),
        ("7", "Port VLAN MAC Age\n7 10 02:00:00:00:00:01 3"),
        ("7", "MAC Address Port VLAN\n020000-000001 7 10"),
        ("7", "vlan,mac address,age,port\n10,0200.0000.0001,300,7"),
        ("1/1/3", "MAC-Address     Port     Type      VLAN\n0200.0000.0001  1/1/3    Dynamic   10"),
        (
            "ether2",
            " #    MAC-ADDRESS        VID  ON-INTERFACE  BRIDGE\n 0 D  02:00:00:00:00:01   10  ether2        bridge1",
        ),
        (
            "Fa0/1",
            "Destination Address  Address Type  VLAN  Destination Port\n0200.0000.0001       Dynamic         10  Fa0/1",
        ),
        (
            "vPC-Peer-Link",
            "   VLAN     MAC Address      Type      age     Secure NTFY Ports\n+   10     0200.0000.0001   dynamic  0         F      F    vPC Peer-Link",
        ),
        (
            "Gi1/1+Gi1/2+Gi1/3",
            "vlan  mac address     type    ports\n 10   0200.0000.0001  static  Gi1/1,Gi1/2,\n                              Gi1/3",
        ),
        ("port3", "MAC: 02:00:00:00:00:01\tVLAN: 10 Port: port3(port-id 3)"),
        (
            "Gi0/2",
            "sw1#show mac address-table | i 0001\n \x1b[1m10\x1b[0m    0200.0000.0001    DYNAMIC     Gi0/2\nsw1#",
        ),
        (
            "Gi0/2",
            "| Vlan | MAC | Interface |\n|---|---|---|\n --More-- | 10 | 02-00-00-00-00-01 | Gi0/2 |",
        ),
    ];
    for (port, table) in tables {
        assert_eq!(imported(table), (vec![format!("10,02:00:00:00:00:01,{port}")], 0), "\n{table}");
    }
}

#[test]
fn rows_that_are_no_routes_are_counted() {
    let rows = [
        "1 0200.0000.0001 static CPU",
        "1 0200.zz00.0002 static Gi1",
        "1 0200.0000.0003 static",
        "1 static Gi1",
        "1 0200.0000.0004 static Gi1",
    ];
    assert_eq!(
        imported(&format!("Vlan Mac Type Port\n{}\n{}", rows.join("\n"), rows[4])),
        (vec!["1,02:00:00:00:00:04,Gi1".into()], 5)
    );
    assert_eq!(imported("10  0200.0000.0001  300  7"), (vec![], 1));
}

#[test]
fn a_conflict_is_left_out_whole_and_named() {
    let import = import(
        &b"Vlan Mac Port\n1 0200.0000.0001 Gi1\n1 0200.0000.0001 Gi2\n"[..],
        &Options::default(),
    )
    .unwrap();
    assert!(import.routes.is_empty());
    assert_eq!(import.left_out["a conflict: 1,02:00:00:00:00:01 has `Gi1` and `Gi2`"], [2, 3]);
}

#[test]
fn vlans_with_names_alone_are_dropped_with_a_word_unless_they_are_given() {
    let dump = "VLAN     MAC address        Type   Interfaces\nservers  02:00:00:00:00:01  Learn  ge-0/0/1.0\n";
    let without = import(dump.as_bytes(), &Options::default()).unwrap();
    assert_eq!(
        (without.fields.to_string(), without.routes.len(), without.caveats.len()),
        ("eth_dst".into(), 1, 1)
    );
    let with =
        import(dump.as_bytes(), &Options { vlans: vec![("servers".into(), 30)], fields: None })
            .unwrap();
    assert_eq!(
        (with.fields.print(&with.routes[0].0), with.caveats.len()),
        ("30,02:00:00:00:00:01".into(), 0)
    );
}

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
 cookie=0x0, duration=1.0s, table=0, n_packets=0, priority=9,ip,nw_dst=10.0.0.1 actions=output:"eth2",output:3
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

proptest::proptest! {
    #[test]
    fn no_text_is_too_strange(words in proptest::collection::vec(proptest::sample::select(vec![
        "Vlan", "MAC", "Port", "1", "0200.0000.0001", "Gi1/1", "*", "dev", "actions=", "R1.1.1.1", "é", "\n", "    ", ",", "\"", "\x1b", "\x08",
    ]), 0..40)) {
        imported(&words.join(" "));
    }
}
