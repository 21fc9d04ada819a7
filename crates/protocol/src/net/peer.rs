//! Who is at the other end of a connection that has been accepted.

use std::fmt;
use std::net::IpAddr;

use tokio_rustls::rustls::pki_types::CertificateDer;
use x509_cert::der::Decode;

/// The most characters that are kept of a certificate's subject.
const MAX_SUBJECT: usize = 200;

#[derive(Clone)]
pub enum Peer {
    /// The client of a Unix socket, by its user id.
    User(u32),
    /// A client of TLS, by its certificate's subject.
    Certified(String),
    /// A client of plain TCP.
    Host(IpAddr),
}

impl Peer {
    /// Returns `None` if the certificate has no subject.
    pub(super) fn with(certificate: &CertificateDer) -> Option<Peer> {
        let parsed = x509_cert::Certificate::from_der(certificate).ok()?;
        let subject = parsed.tbs_certificate().subject().to_string();
        (!subject.is_empty()).then(|| Peer::Certified(subject.chars().take(MAX_SUBJECT).collect()))
    }
}

/// Only the local file is read, because a directory service may keep the caller waiting.
fn user_name(id: u32) -> Option<String> {
    let users = std::fs::read_to_string("/etc/passwd").ok()?;
    users.lines().find_map(|line| {
        let mut fields = line.split(':');
        let name = fields.next()?;
        (fields.nth(1)?.parse() == Ok(id)).then(|| name.into())
    })
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Peer::User(id) => write!(f, "user {}", user_name(*id).unwrap_or(id.to_string())),
            Peer::Certified(subject) => f.write_str(subject),
            Peer::Host(address) => write!(f, "host {address}"),
        }
    }
}
