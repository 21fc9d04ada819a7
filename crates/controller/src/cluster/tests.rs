//! Tests against stand-ins for members of etcd, which refuse what releases from 3.4.42 on refuse.

use std::convert::Infallible;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::log::Log;
use crate::etcd::Settings;
use crate::store::{Header, Memory};

/// Starts a member that gives this status to each method whose path has `refused`, and says that
/// any other has succeeded. Returns its URL.
fn member(refused: &'static str, status: [&'static str; 2]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let answer = move |request: Request<_>| async move {
        let [code, message] =
            if request.uri().path().contains(refused) { status } else { ["0", ""] };
        let head = Response::builder().header("grpc-status", code).header("grpc-message", message);
        Ok::<_, Infallible>(
            head.body(Full::new(Bytes::from_static(b"\0\0\0\0\x02\x10\x01"))).unwrap(),
        )
    };
    let serve = async move {
        listener.set_nonblocking(true)?;
        let listener = tokio::net::TcpListener::from_std(listener)?;
        while let Ok((stream, _)) = listener.accept().await {
            let server = http2::Builder::new(TokioExecutor::new());
            tokio::spawn(server.serve_connection(TokioIo::new(stream), service_fn(answer)));
        }
        Ok(())
    };
    std::thread::spawn(|| protocol::net::block_on(serve));
    url
}

fn log(urls: &[String]) -> Log {
    let settings = Settings {
        endpoints: urls.iter().map(|url| url.parse().unwrap()).collect(),
        prefix: "/concise/".into(),
        lease: Duration::from_secs(30),
        tls: Default::default(),
        login: None,
    };
    Log::new(&Arc::new(settings)).unwrap()
}

fn write_checkpoint(log: &mut Log) {
    let header =
        Header { fields: Default::default(), layout: Default::default(), version: 1, id: None };
    log.replace(1, &header, &Memory::default()).unwrap();
}

#[test]
fn a_learner_is_passed_over() {
    let learner = member("/", ["9", "etcdserver: rpc not supported for learner"]);
    let mut log = log(&[learner, member("nothing", ["0", ""])]);
    write_checkpoint(&mut log);
    assert_eq!(log.last.unwrap().0, 1);
}

#[test]
fn a_compaction_that_is_refused_is_noted_but_not_one_that_etcd_has_made_itself() {
    for (status, fails) in [
        (["7", "etcdserver: permission denied"], true),
        (["11", "etcdserver: mvcc: required revision has been compacted"], false),
    ] {
        let mut log = log(&[member("Compact", status)]);
        write_checkpoint(&mut log);
        assert_eq!(log.compaction_error.lock().is_some(), fails);
    }
}
