//! Tests of `concise import`.

use crate::support::{Lab, files};

#[test]
fn a_pasted_table_becomes_a_routes_file_and_says_what_it_left_out() {
    let lab = Lab::new();
    lab.write(
        "dump",
        "Vlan  Mac Address     Type     Ports\r\n\
               \x20 10  0200.0000.0001  DYNAMIC  Gi1/0/13\r\n\
               \x20 10  0200.0000.0002  STATIC   CPU\r\n",
    );
    let mut import = lab.start("concise import - < dump");
    import.await_log("1 left out: the switch's own address (line 3)");
    assert_eq!(import.finish(), "vlan,eth_dst,action\n10,02:00:00:00:00:01,Gi1/0/13\n");
    lab.write("prose", "Nothing to see here.\n");
    lab.refused("concise import prose", 1, &["no row of a MAC table"]);
}

#[test]
fn the_kind_of_table_and_its_columns_are_named() {
    let lab = Lab::new();
    lab.write(
        "dump",
        "Address    Age  Hardware Addr   Interface\n192.0.2.1    4  0200.0000.0001  Gi1\n",
    );
    let mut import = lab.start("concise import dump");
    import.await_log(
        "read as an ARP or neighbour table, with the ip from `Address`, the mac from \
         `Hardware Addr`, the port from `Interface`",
    );
    assert_eq!(import.finish(), "ip_dst,action\n192.0.2.1,Gi1 via 02:00:00:00:00:01\n");
}

#[test]
fn a_doubtful_table_is_refused_until_its_columns_are_named() {
    let lab = Lab::new();
    lab.write("dump", "MAC             Rx-Port  Tx-Port\n0200.0000.0001  1        2\n");
    lab.refused("concise import dump", 1, &["line 2", "`Rx-Port`", "`Tx-Port`", "--column"]);
    lab.refused("concise import dump --column colour=2", 2, &["mac, ip, vlan or port"]);
    for (flags, port) in [
        ("--column port=Tx-Port", "2"),
        ("--column port=2", "1"),
        ("--column port=none --port up", "up"),
    ] {
        let routes = lab.run(&format!("concise import dump {flags}"));
        assert_eq!(routes, format!("eth_dst,action\n02:00:00:00:00:01,{port}\n"));
    }
}

#[test]
fn a_listing_of_our_own_routes_says_which_match_it_was_given() {
    let lab = Lab::new();
    lab.write(
        "dump",
        r#"[{"name": "02:00:00:00:00:01", "action": "a"},
        {"name": "02:00:00:00:00:02", "action": null}]"#,
    );
    let mut import = lab.start("concise import dump");
    import.await_log("taken for eth_dst");
    import.await_log("?switch=NAME (entry 2)");
    assert_eq!(import.finish(), "eth_dst,action\n02:00:00:00:00:01,a\n");
    let routes = lab.run("concise import dump --match eth_src");
    assert_eq!(routes, "eth_src,action\n02:00:00:00:00:01,a\n");
}

#[test]
fn linuxs_own_dumps_import() {
    needs!(root, "bridge");
    let lab = Lab::new();
    let host = crate::support::hosts::Host::new(&lab);
    for command in [
        "link add br0 type bridge",
        "link add name p0 type veth",
        "link set dev p0 master br0",
        "neigh add 198.18.0.7 lladdr 2:0:0:0:0:7 dev p0",
    ] {
        host.ip(command);
    }
    lab.run(&host.on("bridge fdb add 02:00:00:00:00:05 dev p0 master static"));
    for (dump, route) in [
        ("bridge fdb show", "02:00:00:00:00:05,p0"),
        ("bridge -j fdb show", "02:00:00:00:00:05,p0"),
        ("ip -j neigh", "198.18.0.7,p0 via 02:00:00:00:00:07"),
        ("ip neigh", "198.18.0.7,p0 via 02:00:00:00:00:07"),
    ] {
        lab.write("dump", lab.run(&host.on(dump)));
        let routes = lab.run("concise import dump");
        assert!(
            routes.lines().count() > 1 && routes.lines().skip(1).all(|line| line.ends_with(route)),
            "{routes}"
        );
    }
}

#[test]
fn every_table_of_the_corpus_imports_and_builds() {
    // Each file's numbers of rows, of routes and of distinct actions, as counted in the file
    // itself.
    let expected = [
        ("arista_eos", [23, 22, 12]),
        ("cisco_ios_6500_repeated_sections", [49, 22, 8]),
        ("cisco_ios_catalyst", [17, 11, 3]),
        ("cisco_nxos", [3, 2, 2]),
        ("dpdk_l3fwd_em_default_v4", [16, 16, 16]),
        ("dpdk_l3fwd_em_default_v6", [16, 16, 16]),
        ("hp_procurve", [4, 4, 2]),
        ("juniper_junos", [3, 3, 3]),
        ("linux_bridge_fdb_cumulus_evpn", [41, 13, 6]),
        ("linux_ip_neigh", [14, 12, 12]),
        ("ovs_appctl_fdb_show", [12, 12, 6]),
        ("ovs_ofctl_dump_flows", [39, 7, 3]),
    ];
    let lab = Lab::new();
    for table in files(&corpus!("tables")) {
        let mut import = lab.start(&format!("concise import {}", table.display()));
        import.wait();
        let (log, routes) = (import.log(), import.finish());
        lab.write("routes.csv", &routes);
        lab.run("concise build routes.csv -o table.img");
        let (names, actions): (Vec<_>, Vec<_>) =
            routes.lines().skip(1).map(|line| line.rsplit_once(',').unwrap()).unzip();
        assert!(
            lab.run(&format!("concise lookup table.img {}", names.join(" ")))
                .lines()
                .eq(actions.iter().copied())
        );

        let Some((_, [rows, count, different])) =
            expected.iter().find(|(name, _)| table.file_stem().unwrap() == *name)
        else {
            continue;
        };
        let found = (names.len(), actions.iter().collect::<std::collections::HashSet<_>>().len());
        assert!(
            log.contains(&format!("from {rows} rows")) && found == (*count, *different),
            "{log}\n{routes}"
        );
    }
}
