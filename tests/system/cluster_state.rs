//! Tests of a cluster's way into etcd, and of moving a state in and out.

use crate::controller::{controller, converge, forwarder};
use crate::released::releases;
use crate::support::etcd::{APIS, Etcd, leader};
use crate::support::{Lab, eventually};

const HOST: &str = "02:00:00:00:00:01";

#[test]
fn a_released_state_goes_into_etcd_and_comes_back_whole() {
    needs!("etcd", "ovs-ofctl");
    for lab in releases() {
        let (etcd, _switch) = (Etcd::start(&lab, 1, ""), forwarder(&lab, "s"));
        let state = |arguments: &str| format!("concise state {arguments} --etcd {}", etcd.urls());
        let contents = |apis: &str, at: &str| {
            let flows = lab.run(&format!(
                "ovs-ofctl -O OpenFlow13 --no-stats --sort dump-flows unix:$PWD/of{at}.sock"
            ));
            let mut flows = Vec::from_iter(flows.lines().map(String::from));
            flows.sort();
            (lab.run(&format!("concise route {apis} list")), flows)
        };
        lab.refused(&state("import absent"), 1, &["no controller's state"]);
        lab.refused(&state("export absent"), 1, &["etcd holds no state"]);
        assert!(!lab.path("absent").exists());
        lab.run(&state("import routes"));
        lab.refused(&state("import routes"), 1, &["--replace"]);
        lab.run(&state("import routes --replace"));
        let alone = controller(&lab, "--switch s=s.sock --openflow of.sock");
        converge(&lab);
        let expected = contents("--api api.sock", "");
        assert!(
            expected.0.lines().count() > 2 && expected.1.iter().any(|flow| flow.contains("cookie"))
        );
        alone.stop();

        let cluster = etcd.controllers("--switch s=s.sock --openflow of{at}.sock");
        assert_eq!((leader(&lab), contents(APIS, "0")), (0, expected.clone()));
        lab.refused(&state("import routes --replace"), 1, &["c0.sock", "stop its controllers"]);
        lab.refused(&state("export routes"), 1, &["already holds a state"]);
        lab.run("rm -r routes");
        lab.run(&state("export routes"));
        drop(cluster);
        let _alone = controller(&lab, "--switch s=s.sock --openflow of.sock");
        converge(&lab);
        assert_eq!(contents("--api api.sock", ""), expected);
    }
}

#[test]
fn pools_survive_a_failover_and_are_in_a_backup() {
    needs!("etcd");
    let lab = Lab::new();
    let etcd = Etcd::start(&lab, 1, "");
    let [first, _second, _third] = etcd.controllers("--switch s=s.sock");
    lab.run(&format!("concise pool {APIS} add up r1 'b via 10.2.0.2' --weight 3"));
    lab.run(&format!("concise route {APIS} set {HOST} @up"));
    let expected = lab.run(&format!("concise pool {APIS} list"));
    assert!(expected.contains("b via 10.2.0.2"));
    first.stop();
    // A change waits for the next leader. Until then, a read could get a standby's stale copy.
    lab.run(&format!("concise route {APIS} set 02:00:00:00:00:02 @up"));
    assert_eq!(lab.run(&format!("concise pool {APIS} list")), expected);

    lab.run(&format!("concise state export routes --etcd {}", etcd.urls()));
    let _alone = controller(&lab, "--switch s=s.sock");
    eventually("the controller serves", || lab.succeeds("concise status --api api.sock"));
    assert_eq!(lab.run("concise pool --api api.sock list"), expected);
    assert_eq!(lab.run(&format!("concise route --api api.sock get {HOST}")).trim(), "@up");
}

#[test]
fn a_forwarder_refuses_an_earlier_epoch_until_it_is_adopted() {
    needs!("etcd");
    let lab = Lab::new();
    let (mut etcd, switch) = (Etcd::start(&lab, 1, ""), forwarder(&lab, "s"));
    let alone = controller(&lab, "--switch s=s.sock");
    lab.run(&format!("concise route --api api.sock set {HOST} a"));
    alone.stop();
    lab.run(&format!("concise state import routes --etcd {}", etcd.urls()));
    lab.run("cp -r m0.etcd backup");
    for _ in 0..2 {
        let mut only = etcd.controller(0, "--switch s=s.sock");
        only.await_log("switch s: connected");
        lab.run(&format!("concise route {APIS} set {HOST} b"));
        only.stop();
    }
    switch.stop();
    let _switch = forwarder(&lab, "s");

    // The controller that the cluster replaced is started by mistake.
    controller(&lab, "--switch s=s.sock").await_log("has seen epoch");
    etcd.members.remove(0);
    lab.run("sh -ec 'rm -r m0.etcd; mv backup m0.etcd'");
    etcd.members.push(etcd.member(0));
    let mut restored = etcd.controller(0, "--switch s=s.sock");
    restored.await_log("concise switch adopt s");
    assert_eq!(lab.run(&format!("concise lookup s {HOST}")), "b\n");
    lab.run(&format!("concise switch {APIS} adopt s"));
    eventually("the table is the restored one", || {
        lab.run(&format!("concise lookup s {HOST}")) == "a\n"
    });
}

#[test]
fn clusters_share_an_etcd_that_wants_certificates_and_a_password() {
    needs!("etcd", "etcdctl", "openssl");
    let lab = crate::tls::certified();
    // The member's address is random, so it also listens at a port of the address that is
    // certified.
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let tls =
        "--cert-file edge1.pem --key-file edge1.key --trusted-ca-file ca.pem --client-cert-auth";
    let _etcd = Etcd::start(
        &lab,
        1,
        &format!("{tls} --listen-client-urls https://{port} --auth-token-ttl 1"),
    );
    let commands = [
        "user add root:r",
        "user grant-role root root",
        "user add site:sécret",
        "role add site",
        "role grant-permission site readwrite --prefix /site/",
        "user grant-role site site",
        "auth enable",
    ];
    for command in commands {
        lab.run(&format!("etcdctl --endpoints https://{port} --cacert ca.pem --cert admin.pem --key admin.key {command}"));
    }
    lab.write("password", "\u{feff}sécret\r\n");
    lab.write("wrong", "guess");
    let line = |api: &str, prefix: &str, password: &str| {
        format!(
            "concise controller --api {api}.sock --switch s=s.sock --etcd https://{port} --etcd-prefix {prefix} \
             --etcd-ca ca.pem --etcd-cert controller.pem --etcd-key controller.key --etcd-user site --etcd-password-file {password}"
        )
    };
    lab.refused(&line("x", "/site/a", "wrong"), 1, &["authentication failed"]);
    lab.refused(&line("x", "/elsewhere", "password"), 1, &["permission denied"]);
    lab.refused(&line("x", "/site/a", "absent"), 1, &["cannot read absent"]);
    lab.start(&line("x", "/site/a", "password").replace(" ca.pem", " other/ca.pem"))
        .await_log("invalid peer certificate");

    let _leaders = ["a", "ab"].map(|name| {
        let mut leader = lab.start(&line(name, &format!("/site/{name}"), "password"));
        leader.await_log("leading the cluster");
        leader
    });
    // The login expires meanwhile, of which etcd gives no sign.
    std::thread::sleep(std::time::Duration::from_secs(3));
    lab.run(&format!("concise route --api a.sock set {HOST} a"));
    lab.refused(&format!("concise route --api ab.sock get {HOST}"), 1, &["no route"]);
    lab.refused(
        &format!("{} --match ip_dst", line("x", "/site/a", "password")),
        1,
        &["match eth_dst"],
    );
}

#[test]
fn bad_flags_are_refused_with_the_cause() {
    let lab = Lab::new();
    for (flags, status, cause) in [
        ("--etcd 127.0.0.1:1", 2, "client URL"),
        ("--etcd http://127.0.0.1", 2, "client URL"),
        ("--etcd http://127.0.0.1:1 --state routes", 2, "cannot be used with"),
        ("--etcd http://127.0.0.1:1 --etcd-lease 1", 2, "2..=3600"),
        ("--etcd http://127.0.0.1:1 --etcd-ca ca.pem", 1, "https://"),
        ("--state routes --etcd-user me", 2, "--etcd"),
    ] {
        lab.refused(&format!("concise controller {flags}"), status, &[cause]);
    }
}
