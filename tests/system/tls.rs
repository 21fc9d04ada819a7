//! Tests of the control and API sockets over TCP, with and without TLS.

use crate::support::{Daemon, Lab};

const HOST: &str = "02:00:00:00:00:01";

/// Returns a lab with certificates. Its folder `other` has the certificates of another authority.
fn certified() -> Lab {
    let lab = Lab::new();
    // The manual's own commands make the certificates.
    let manual = include_str!("../../docs/controller.md");
    lab.write(
        "certificates.sh",
        manual
            .split("```sh")
            .find(|block| block.contains("openssl req"))
            .unwrap()
            .split("```")
            .next()
            .unwrap(),
    );
    lab.run("sh -ec 'sh -e certificates.sh; mkdir other; cd other; sh -e ../certificates.sh'");
    lab
}

fn tls(name: &str) -> String {
    format!("--tls-cert {name}.pem --tls-key {name}.key --tls-ca ca.pem")
}

/// Returns the address that a daemon logged for a socket that it bound to port 0.
fn address(daemon: &Daemon, service: &str) -> String {
    daemon
        .log()
        .lines()
        .find_map(|line| line.strip_prefix(&format!("{service} socket: ")).map(String::from))
        .unwrap()
}

#[test]
fn tcp_takes_mutual_tls_or_an_explicit_word() {
    needs!("openssl", "curl");
    let lab = certified();

    let forward = "concise forward --port a=null --control 127.0.0.1:0";
    lab.refused(forward, 2, &["--tls-cert", "--insecure"]);
    let forwarder = lab.serve(&format!("{forward} {}", tls("edge1")));
    let control = address(&forwarder, "control");
    let mut controller = lab.start(&format!(
        "concise controller --state routes --api 127.0.0.1:0 --switch s={control} {}",
        tls("controller")
    ));
    controller.await_log("switch s: connected");
    let api = address(&controller, "api");

    assert!(
        lab.run(&format!("concise route --api {api} {} set {HOST} a", tls("admin")))
            .contains("applied on s")
    );
    assert_eq!(
        lab.run_json(&format!("concise stats --json --control {control} {}", tls("admin")))["table"]
            ["names"],
        1
    );
    let curl = format!("curl -fsS --noproxy '*' --cacert ca.pem https://{api}/v1/routes/{HOST}");
    assert_eq!(lab.run_json(&format!("{curl} --cert admin.pem --key admin.key"))["action"], "a");
    assert!(!lab.succeeds(&curl));
    for flags in ["--insecure".into(), tls("other/admin")] {
        assert!(!lab.succeeds(&format!("concise route --api {api} {flags} del {HOST}")));
        assert!(!lab.succeeds(&format!("concise stats --control {control} {flags}")));
    }

    let open = lab.serve(&format!("{forward} --insecure"));
    lab.run(&format!("concise stats --insecure --control {}", address(&open, "control")));
}

#[test]
fn a_wrong_or_expired_certificate_is_called_so_at_both_ends() {
    needs!("openssl");
    let lab = certified();
    lab.write("old.cnf", "[ca]\ndefault_ca=d\n[d]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\npolicy=p\ncopy_extensions=copy\n[p]\nCN=supplied\n");
    lab.write("index", "");
    lab.run("openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=old -addext subjectAltName=IP:127.0.0.1 -keyout old.key -out old.csr");
    lab.run("openssl ca -batch -config old.cnf -md sha256 -cert ca.pem -keyfile ca.key -startdate 20200101000000Z -enddate 20210101000000Z -in old.csr -out old.pem");

    let forward = "concise forward --port a=null --api 127.0.0.1:0";
    let mut forwarder = lab.serve(&format!("{forward} {}", tls("edge1")));
    let set = |api: &str, flags: &str| format!("concise route --api {api} {flags} set {HOST} a");
    let api = address(&forwarder, "api");
    for (flags, client, server) in [
        (tls("old"), "our certificate has expired", "its certificate has expired"),
        (tls("other/admin"), "does not trust our certificate", "its certificate is not from"),
        ("--insecure".into(), "no answer came", "it does not speak TLS"),
    ] {
        lab.refused(&set(&api, &flags), 1, &[client]);
        forwarder.await_log(server);
    }
    lab.refused(&set(&api.replace("127.0.0.1", "localhost"), &tls("admin")), 1, &["not valid for"]);
    forwarder.await_log("may not name the host");
    assert_eq!(lab.run_json("concise stats --json")["table"]["version"], 0);

    let expired = lab.serve(&format!("{forward} --control 127.0.0.1:0 {}", tls("old")));
    lab.refused(
        &set(&address(&expired, "api"), &tls("admin")),
        1,
        &["its certificate has expired"],
    );
    let switch = format!("--switch s={} {}", address(&expired, "control"), tls("controller"));
    crate::controller::controller(&lab, &switch).await_log("its certificate has expired");
    lab.refused(
        &format!("{forward} --tls-cert edge1.pem --tls-key admin.key --tls-ca ca.pem"),
        1,
        &["pair"],
    );
}
