//! One gRPC connection to one member of etcd.

use anyhow::{Context, Result, anyhow};
use bytes::{BufMut, Bytes};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http2::{self, SendRequest};
use hyper::{HeaderMap, Request};
use hyper_util::rt::{TokioExecutor, TokioIo};
use percent_encoding::percent_decode;
use prost::Message;
use tokio::task::JoinSet;

use super::messages::{Login, Token};
use super::settings::{Endpoint, Settings};

/// The bytes before a gRPC message: a flag for compression, and the length.
const PREFIX: usize = 5;

/// The most bytes in an answer. The largest, a page of the log, has half as many.
const MAX_ANSWER: usize = 32 << 20;

/// gRPC's code for a call that got no answer.
const UNAVAILABLE: u8 = 14;

/// Why a call failed.
pub struct Status {
    pub code: u8,
    pub message: String,
}

impl<E: Into<anyhow::Error>> From<E> for Status {
    fn from(error: E) -> Status {
        Status { code: UNAVAILABLE, message: error.into().root_cause().to_string() }
    }
}

impl Status {
    fn of(headers: &HeaderMap) -> Option<Status> {
        let code = headers.get("grpc-status")?.to_str().ok()?.parse().ok()?;
        let message = headers.get("grpc-message").map_or(&[][..], |text| text.as_bytes());
        let message = percent_decode(message).decode_utf8_lossy().replace("etcdserver: ", "");
        Some(Status { code, message })
    }
}

pub struct Connection {
    url: String,
    sender: SendRequest<Full<Bytes>>,
    token: Option<String>,
    /// The task that does the input and output. Dropping it closes the socket.
    _task: JoinSet<hyper::Result<()>>,
}

impl Connection {
    pub async fn open(endpoint: &Endpoint, settings: &Settings) -> Result<Connection, Status> {
        let tls = endpoint.is_tls.then_some(&settings.tls);
        let stream = protocol::net::connect_foreign(&endpoint.addr, tls).await?;
        let (sender, io) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        let _task = JoinSet::from_iter([io]);
        let mut connection = Connection { url: endpoint.to_string(), sender, token: None, _task };
        if let Some([name, password]) = settings.credentials()? {
            match connection.call("Auth/Authenticate", &Login { name, password }).await {
                Ok(Token { token }) => connection.token = Some(token),
                Err(status) if status.message == "authentication is not enabled" => {}
                Err(status) => return Err(status),
            }
        }
        Ok(connection)
    }

    pub async fn call<T: Message + Default>(
        &mut self,
        method: &str,
        request: &impl Message,
    ) -> Result<T, Status> {
        let mut body = vec![0];
        body.put_u32(request.encoded_len() as u32);
        request.encode(&mut body)?;
        let mut head = Request::post(format!("{}/etcdserverpb.{method}", self.url))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            // A member without a leader then refuses at once, and does not wait for one.
            .header("hasleader", "true");
        if let Some(token) = &self.token {
            head = head.header("token", token);
        }
        let (head, body) = self.sender.send_request(head.body(body.into())?).await?.into_parts();
        let body =
            Limited::new(body, MAX_ANSWER).collect().await.map_err(|error| anyhow!(error))?;
        let status = Status::of(&head.headers).or_else(|| Status::of(body.trailers()?));
        match status.context("the answer is not etcd's")? {
            Status { code: 0, .. } => {
                let mut body = body.to_bytes();
                Ok(T::decode(body.split_off(PREFIX.min(body.len())))?)
            }
            status => Err(status),
        }
    }
}
