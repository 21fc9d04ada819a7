//! Records that a terminal or a web page has wrapped over lines.

use super::support::{assert_imports, imported};

const DUMPS: [&str; 3] = [
    r#" cookie=0x0, duration=41.502s, table=0, n_packets=9, n_bytes=770, priority=4,in_port="sw9-p2",dl_dst=02:00:00:00:06:01 actions=output:"sw9-p1",output:17
 cookie=0x0, duration=41.377s, table=0, n_packets=7, n_bytes=630, priority=4,in_port="sw9-p1",dl_dst=02:00:00:00:06:02 actions=output:"sw9-p2""#,
    "2001:db8:1234:5678:9abc:def0:1234:5678 dev enp129s0f0np0.4000 lladdr 02:00:00:00:00:01 router STALE
2001:db8:1234:5678:9abc:def0:1234:5679 dev enp129s0f0np0.4000 lladdr 02:00:00:00:00:02 REACHABLE",
    "02:00:00:00:00:01 dev a-rather-long-port-name-for-this vlan 4000 extern_learn offload master br0
02:00:00:00:00:02 dev a-rather-long-port-name-for-this vlan 4000 offload sticky master br0 permanent",
];

#[test]
fn a_record_that_is_cut_at_the_edge_of_a_terminal_is_read_whole() {
    for dump in DUMPS {
        for width in [64, 72, 80, 100, 132] {
            let parts = dump.lines().flat_map(|line| line.as_bytes().chunks(width));
            let wrapped = Vec::from_iter(parts).join(&b'\n');
            assert_eq!(imported(wrapped), imported(dump), "at {width}");
        }
    }
}

#[test]
fn a_record_that_is_broken_at_a_space_is_read_whole() {
    for dump in DUMPS {
        for (at, _) in
            dump.match_indices(' ').skip(2).filter(|(at, _)| *at < dump.find('\n').unwrap())
        {
            for indent in ["", "  "] {
                let wrapped = format!("{}\n{indent}{}", &dump[..at], &dump[at + 1..]);
                assert_eq!(imported(&wrapped), imported(dump), "{wrapped}");
            }
        }
    }
}

#[test]
fn a_row_of_arp_or_of_a_table_may_go_on_at_the_left_margin() {
    let arp = "a-long-host-name.department.example.org (192.168.100.101) at 02:00:00:00:00:01 [ether] on enp129s0f0";
    let route = ["192.168.100.101,enp129s0f0 via 02:00:00:00:00:01"];
    for (at, _) in arp.match_indices(' ').skip(1) {
        assert_imports(&format!("{}\n{}", &arp[..at], &arp[at + 1..]), &route, 0);
    }
    for width in [64, 72, 80] {
        assert_imports(&format!("{}\n{}", &arp[..width], &arp[width..]), &route, 0);
    }

    let heading = "Protocol  Address          Age (min)  Hardware Addr   Type   Interface";
    let row =
        "Internet  192.0.2.1              12   0200.0000.0001  ARPA   TenGigabitEthernet1/0/12";
    for (first, rest) in [(&row[..58], &row[61..]), row.split_at(80)] {
        let route = ["192.0.2.1,TenGigabitEthernet1/0/12 via 02:00:00:00:00:01"];
        assert_imports(&format!("{heading}\n{first}\n{rest}"), &route, 0);
    }
}

#[test]
fn a_flow_may_write_its_actions_and_send_to_its_input_port() {
    let flows = "dl_dst=02:00:00:00:00:01 actions=IN_PORT,output:3
dl_dst=02:00:00:00:00:02 actions=clear_actions,write_actions(output:2)";
    assert_imports(flows, &["02:00:00:00:00:01,3+input port", "02:00:00:00:00:02,2"], 0);
}
