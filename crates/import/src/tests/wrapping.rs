//! Records that a terminal or a web page has wrapped over lines.

use super::support::imported;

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
