//! Tests of the control and API sockets over TCP, with and without TLS.

use crate::support::{Daemon, Lab, manual};

const HOST: &str = "02:00:00:00:00:01";

/// Returns a lab with certificates. Its folder `other` has the certificates of another authority.
pub fn certified() -> Lab {
    let lab = Lab::new();
    lab.write("certificates.sh", manual::block("controller", "openssl req"));
    lab.run("sh -ec 'sh -e certificates.sh; mkdir other; cd other; sh -e ../certificates.sh'");
    lab
}

pub fn tls(name: &str) -> String {
    format!("--tls-cert {name}.pem --tls-key {name}.key --tls-ca ca.pem")
}

/// Returns the address that a daemon logged for a socket that it bound to port 0.
pub fn address(daemon: &Daemon, service: &str) -> String {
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
        ("--insecure".into(), "it may want TLS", "it does not speak TLS"),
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

#[test]
fn a_reload_takes_up_new_certificates_and_a_bad_one_changes_nothing() {
    needs!("openssl");
    let lab = certified();
    lab.run("sh -ec 'mkdir live; cp edge1.* ca.pem live'");
    let forwarder = lab.serve("concise forward --port a=null --control 127.0.0.1:0 --tls-cert live/edge1.pem --tls-key live/edge1.key --tls-ca live/ca.pem");
    let stats = format!("concise stats --control {}", address(&forwarder, "control"));
    let admitted = || {
        ["", "other/"].map(|at| {
            lab.succeeds(&format!(
                "{stats} --tls-cert {at}admin.pem --tls-key {at}admin.key --tls-ca {at}ca.pem"
            ))
        })
    };
    let reload = format!("concise reload {}", forwarder.id());

    lab.run("cp other/edge1.pem other/ca.pem live");
    lab.refused(&reload, 1, &["usable pair"]);
    assert_eq!(admitted(), [true, false]);
    lab.run("cp other/edge1.key live");
    lab.run(&reload);
    assert_eq!(admitted(), [false, true]);
}

#[test]
fn clients_without_a_certificate_cannot_keep_an_operator_out() {
    needs!("openssl");
    if !crate::support::has_many_descriptors() {
        return crate::support::skipped("needs 8,192 descriptors");
    }
    let lab = certified();
    let forwarder =
        lab.serve(&format!("concise forward --port a=null --api 127.0.0.1:0 {}", tls("edge1")));
    let api = address(&forwarder, "api");
    let mut silent: Vec<_> =
        (0..1300).map(|_| std::net::TcpStream::connect(&api).unwrap()).collect();
    lab.run(&format!("concise route --api {api} {} set {HOST} a", tls("admin")));
    assert_eq!(std::io::Read::read(&mut silent[0], &mut [0]).unwrap(), 0);
}
