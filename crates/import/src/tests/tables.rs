//! Tests of MAC tables as text.

use super::support::{assert_imports, imported};
use crate::{Options, import};

#[test]
fn mac_tables_are_read_by_their_headings_and_shapes() {
    let tables = [
        (
            "GE0/0/7",
            "MAC Address    VLAN/VSI/BD   Learned-From   Type\n\
             0200-0000-0001 10/-/-        GE0/0/7        dynamic",
        ),
        (
            "XGE1/0/2",
            "MAC Address      VLAN ID    State      Port/Nickname   Aging\n\
             0200-0000-0001   10         Learned    XGE1/0/2        Y",
        ),
        (
            "Te0/12",
            "VlanId     Mac Address           Type          Interface        State\n\
             \x2010\t02:00:00:00:00:01\tDynamic\tTe 0/12\tActive",
        ),
        (
            "1:5",
            "Mac                     Vlan       Age  Flags         Port / Virtual Port List\n\
             02:00:00:00:00:01    Users(0010) 0027  d m           1:5",
        ),
        (
            "7",
            "MAC Address          VLAN     Type                      Port\n\
             02:00:00:00:00:01    10       dynamic                   7",
        ),
        ("7", "Port VLAN MAC Age\n7 10 02:00:00:00:00:01 3"),
        ("7", "MAC Address Port VLAN\n020000-000001 7 10"),
        ("7", "vlan;mac;port\n10.0;0200.0000.0001;7"),
        ("7", "vlan,mac address,age,port\n10,0200.0000.0001,300,7"),
        ("1/1/3", "MAC-Address     Port     Type      VLAN\n0200.0000.0001  1/1/3    Dynamic   10"),
        (
            "ether2",
            " #    MAC-ADDRESS        VID  ON-INTERFACE  BRIDGE\n\
             \x200 D  02:00:00:00:00:01   10  ether2        bridge1",
        ),
        (
            "Fa0/1",
            "Destination Address  Address Type  VLAN  Destination Port\n\
             0200.0000.0001       Dynamic         10  Fa0/1",
        ),
        (
            "vPC-Peer-Link",
            "   VLAN     MAC Address      Type      age     Secure NTFY Ports\n\
             +   10     0200.0000.0001   dynamic  0         F      F    vPC Peer-Link",
        ),
        (
            "Gi1/1+Gi1/2+Gi1/3",
            "vlan  mac address     type    ports\n\
             \x2010   0200.0000.0001  static  Gi1/1,Gi1/2,\n\
             \x20                             Gi1/3",
        ),
        ("port3", "MAC: 02:00:00:00:00:01\tVLAN: 10 Port: port3(port-id 3)"),
        (
            "Gi0/2",
            "sw1#show mac address-table | i 0001\n\
             \x20\x1b[1m10\x1b[0m    0200.0000.0001    DYNAMIC     Gi0/2\n\
             sw1#",
        ),
        (
            "Gi0/2",
            "| Vlan | MAC | Interface |\n\
             |---|---|---|\n\
             \x20--More-- | 10 | 02-00-00-00-00-01 | Gi0/2 |",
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
        imported(format!("Vlan Mac Type Port\n{}\n{}", rows.join("\n"), rows[4])),
        (vec!["1,02:00:00:00:00:04,Gi1".into()], 5)
    );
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
    let dump = "VLAN     MAC address        Type   Interfaces\n\
                servers  02:00:00:00:00:01  Learn  ge-0/0/1.0\n";
    let without = import(dump.as_bytes(), &Options::default()).unwrap();
    assert_eq!(
        (without.fields.to_string(), without.routes.len(), without.caveats.len()),
        ("eth_dst".into(), 1, 1)
    );
    assert_eq!(without.vlans_without_ids, ["servers"]);
    let with = import(
        dump.as_bytes(),
        &Options { vlans: vec![("servers".into(), 30)], ..Options::default() },
    )
    .unwrap();
    assert_eq!(
        (with.fields.print(&with.routes[0].0), with.caveats.len()),
        ("30,02:00:00:00:00:01".into(), 0)
    );
}

#[test]
fn other_columns_are_not_taken_for_the_vlan_or_the_port() {
    let protocols = "
vlan  mac address     type     protocols        port
   8  0200.0000.0001  dynamic  ip,ipx,assigned  Gi5/2";
    assert_imports(protocols, &["8,02:00:00:00:00:01,Gi5/2"], 0);
    let services = "
ServId  MAC                Source-Identifier  Type  Last Change
         Transport:Tnl-Id                     Age
9       02:00:00:00:00:01  sdp:12:9           L/60  01/02/25 10:00:00
         ldp:65537
9       02:00:00:00:00:02  cpm                Intf  01/02/25 10:00:00";
    assert_imports(services, &["02:00:00:00:00:01,sdp:12:9"], 1);
    let indexes = "
   Mac-Address     BD-Idx If-Idx BSN-ISN Age(min) static filter bvi  Interface-Name
02:00:00:00:00:01    4      3      0/2      7       -      -     -       host-a
02:00:00:00:00:02    4      0      0/0      no      *      *     -       local0
02:00:00:00:00:03    4      9      0/0      no      *      -     *       loop1";
    assert_imports(indexes, &["02:00:00:00:00:01,host-a", "02:00:00:00:00:02,drop"], 1);
    let tunnels = "
VLAN  MAC Address     Type  Port  Remote IP
8     0200.0000.0001  EVPN  Vx1   192.0.2.1";
    assert_imports(tunnels, &["8,02:00:00:00:00:01,Vx1"], 0);
}

#[test]
fn an_empty_cell_is_not_filled_from_the_next_column() {
    let table = "
VLAN  MAC Address     Port    VRF
8     0200.0000.0001          red1
8     0200.0000.0002  12      red1";
    assert_imports(table, &["8,02:00:00:00:00:02,12"], 1);
}

#[test]
fn a_remark_or_a_tunnels_end_does_not_shift_the_columns() {
    let table = "
MAC             Interface  VLAN   Moves
0200.0000.0001  p1         8 (V)  0/0
0200.0000.0002  192.0.2.1         0/0";
    assert_imports(table, &["8,02:00:00:00:00:01,p1"], 1);
}

#[test]
fn a_heading_may_take_two_lines() {
    let padded = "
Vlan     MAC                MAC    Age  Logical     NH
name     address            flags       interface   Index
vlan8    02:00:00:00:00:01  DL       -  et-0/0/1.0  0";
    let squeezed = "Vlan MAC MAC Age Logical\n\
                    name address flags interface\n\
                    vlan8 02:00:00:00:00:01 DL - et-0/0/1.0";
    for table in [padded, squeezed] {
        assert_imports(table, &["8,02:00:00:00:00:01,et-0/0/1.0"], 0);
    }
}

#[test]
fn a_list_of_ports_may_wrap_and_have_ranges() {
    let table = "
vlan  mac address     type    ports
   8  0100.5e00.0101  static  Gi1/1,Gi1/2
                              Router,Stby-Switch,uplink
                              Gi2/1-3
   8  0200.0000.0001  static  1-4";
    let routes =
        ["8,01:00:5e:00:01:01,Gi1/1+Gi1/2+uplink+Gi2/1+Gi2/2+Gi2/3", "8,02:00:00:00:00:01,1-4"];
    assert_imports(table, &routes, 0);
}

#[test]
fn a_row_that_lacks_its_mac_adds_no_port_to_the_row_above() {
    assert_imports("vlan,mac,port\n8,0200.0000.0001,p1\n8,,p2", &["8,02:00:00:00:00:01,p1"], 1);
}

#[test]
fn a_row_may_end_in_a_description() {
    let table =
        "VLAN  MAC             Port  Description\n8     0200.0000.0001  p1    link for the lab";
    assert_imports(table, &["8,02:00:00:00:00:01,p1"], 0);
}

#[test]
fn a_row_may_have_its_port_on_the_next_line() {
    let table = "
VLAN  MAC Address     Type     Port    Age
8     0200.0000.0001  dynamic
                               Gi1/1   20";
    assert_imports(table, &["8,02:00:00:00:00:01,Gi1/1"], 0);
}

#[test]
fn a_vlan_above_the_rows_holds_until_the_next() {
    let section =
        |title, port| format!("{title}\n MAC Address     Port\n 020000-000001   {port}\n");
    let titles = [
        ("Bridging domain : lab, VLAN : 8", 1),
        ("Address Table - VLAN 9", 2),
        ("Bridging domain : wan, VLAN : NA", 3),
    ];
    let routes = ["8,02:00:00:00:00:01,1", "9,02:00:00:00:00:01,2", "0,02:00:00:00:00:01,3"];
    assert_imports(&titles.map(|(title, port)| section(title, port)).concat(), &routes, 0);
}

#[test]
fn labelled_records_may_take_several_lines() {
    let routes = ["8,02:00:00:00:00:01,p1", "8,02:00:00:00:00:02,p2", "9,02:00:00:00:00:03,p3"];
    let record = |n, vlan| {
        format!("Interface   : p{n}\nMAC Address : 0200.0000.000{n}\nVLAN ID     : {vlan}\n")
    };
    assert_imports(&[record(1, 8), record(2, 8), record(3, 9)].concat(), &routes, 0);
    let station = |n| format!("MAC: 0200.0000.000{n}  Port: p{n}\n");
    assert_imports(
        &format!("VLAN: 8\n{}{}VLAN: 9\n{}", station(1), station(2), station(3)),
        &routes,
        0,
    );
    let terse = "
0 D  mac-address=02:00:00:00:00:01 vid=8 interface=p1 bridge=br
1 DL mac-address=02:00:00:00:00:02 vid=8 interface=p1 bridge=br
2 X  mac-address=02:00:00:00:00:03 vid=8 interface=p1 bridge=br";
    assert_imports(terse, &routes[..1], 2);
}

#[test]
fn ports_that_are_printed_in_pieces_are_joined() {
    for (printed, port) in [
        ("Port: 7", "7"),
        ("Unit:2 Port: 7", "2/7"),
        ("0 /3 /1", "0/3/1"),
        ("Eth 1/ 2", "Eth1/2"),
        ("Drop (Eth1/1)", "drop"),
    ] {
        let table = format!(
            "MAC Address     Vid  Type     Source\n0200.0000.0001  8    Dynamic  {printed}"
        );
        assert_imports(&table, &[&format!("8,02:00:00:00:00:01,{port}")], 0);
    }
}

#[test]
fn the_switchs_own_addresses_are_left_out_in_every_spelling() {
    let spellings = [
        "self        0",
        "Management  5/1",
        "Self",
        "static      Vl8",
        "static      sup-eth1(R) (Lo0)",
        "static      vPC Peer-Link(R)",
    ];
    for spelling in spellings {
        let table =
            format!("Vlan  MAC             Type        Port\n8     0200.0000.0001  {spelling}");
        let import = import(table.as_bytes(), &Options::default()).unwrap();
        assert_eq!(Vec::from_iter(import.left_out.keys()), ["the switch's own address"], "{table}");
    }
    let bridge = "port no\tmac addr\t\tis local?\tageing timer\n\
                  \x20 1\t02:00:00:00:00:01\tyes\t\t   0.00\n\
                  \x20 2\t02:00:00:00:00:02\tno\t\t  12.50";
    assert_imports(bridge, &["02:00:00:00:00:02,2"], 1);
}
