//! Mutual TLS for TCP connections. A peer needs a certificate from the same authority, unless
//! `--insecure` lets anyone connect.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio::sync::watch;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{
    self, AlertDescription, CertificateError, ClientConfig, RootCertStore, ServerConfig,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_cert::der::Decode;

use super::addr::Addr;

/// How TCP connections are secured. Clones share one set of certificates, which can be reloaded.
#[derive(Clone, Default)]
pub struct Security {
    options: Arc<SecurityOptions>,
    /// `None` means plain TCP.
    loaded: watch::Sender<Option<Tls>>,
}

#[derive(Clone)]
pub(super) struct Tls {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
    expiries: Vec<(&'static str, u64)>,
}

impl Security {
    pub(super) fn tls(&self) -> Option<Tls> {
        self.loaded.borrow().clone()
    }

    /// Whether connections at `addr` are possible: it is not TCP, or the user chose how to use TCP.
    pub fn allows(&self, addr: &Addr) -> bool {
        self.options.find_unsecured([addr].into_iter()).is_none()
    }

    /// Reads the certificates again, and returns the function that puts them to use for new
    /// connections. Returns `None` if there are no certificates.
    pub fn reread(&self) -> Result<Option<impl FnOnce() + '_>> {
        Ok(self.options.read()?.map(|tls| || drop(self.loaded.send_replace(Some(tls)))))
    }

    /// When this end's certificate (`cert`) and its authority's (`ca`) expire, in seconds since
    /// 1970.
    pub fn expiries(&self) -> Vec<(&'static str, u64)> {
        self.tls().map(|tls| tls.expiries).unwrap_or_default()
    }
}

/// The user's TLS options: all three files, or `insecure`, or neither.
#[derive(Clone, Default)]
pub struct SecurityOptions {
    tls_cert: Option<PathBuf>,
    tls_key: Option<PathBuf>,
    tls_ca: Option<PathBuf>,
    insecure: bool,
}

impl SecurityOptions {
    /// Checks the options. `files` are the certificate, the private key and the authority's
    /// certificate, in that order.
    pub fn new(files: [Option<PathBuf>; 3], insecure: bool) -> Result<SecurityOptions> {
        let given = files.iter().flatten().count();
        ensure!(
            given == 0 || given == 3 && !insecure,
            "TLS needs a certificate, a key and an authority, and cannot be combined with insecure"
        );
        let [tls_cert, tls_key, tls_ca] = files;
        Ok(SecurityOptions { tls_cert, tls_key, tls_ca, insecure })
    }

    /// Returns the first TCP address among `addresses`, if the options choose neither TLS nor
    /// `insecure`.
    pub fn find_unsecured<'a>(
        &self,
        mut addresses: impl Iterator<Item = &'a Addr>,
    ) -> Option<&'a Addr> {
        addresses.find(|addr| {
            matches!(addr, Addr::Tcp { .. }) && !self.insecure && self.tls_cert.is_none()
        })
    }

    pub fn load(&self) -> Result<Security> {
        Ok(Security { options: Arc::new(self.clone()), loaded: watch::Sender::new(self.read()?) })
    }

    fn read(&self) -> Result<Option<Tls>> {
        let (Some(cert), Some(key), Some(ca)) = (&self.tls_cert, &self.tls_key, &self.tls_ca)
        else {
            return Ok(None);
        };
        let (chain, authorities) = (certificates(cert)?, certificates(ca)?);
        // Every certificate of the chain must be valid, but one valid authority is enough.
        let expiries = [
            ("cert", chain.iter().filter_map(expiry).min()),
            ("ca", authorities.iter().filter_map(expiry).max()),
        ];
        let expiries =
            expiries.into_iter().filter_map(|(file, time)| Some((file, time?))).collect();
        let (private, roots, provider) = (private_key(key)?, roots(ca, authorities)?, provider());
        let mismatch = || mismatch(cert, key);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let server = server.with_client_cert_verifier(verifier);
        let server =
            server.with_single_cert(chain.clone(), private.clone_key()).with_context(mismatch)?;
        let client =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let client = client
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, private)
            .with_context(mismatch)?;
        Ok(Some(Tls {
            acceptor: Arc::new(server).into(),
            connector: Arc::new(client).into(),
            expiries,
        }))
    }
}

/// How to dial a server that is not Concise's over TLS, for HTTP/2. The files are read for each
/// connection, so they need no reload.
#[derive(Clone, Default)]
pub struct ForeignTls {
    /// The authorities to trust, if not those of the operating system.
    pub ca: Option<PathBuf>,
    /// This end's certificate and its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl ForeignTls {
    pub fn has_files(&self) -> bool {
        self.ca.is_some() || self.identity.is_some()
    }

    pub fn check(&self) -> Result<()> {
        self.connector().map(drop)
    }

    pub(super) fn connector(&self) -> Result<TlsConnector> {
        let ca = self.ca.as_deref().unwrap_or(Path::new("/etc/ssl/certs/ca-certificates.crt"));
        let client = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let client = client.with_root_certificates(roots(ca, certificates(ca)?)?);
        let mut client = match &self.identity {
            Some((cert, key)) => client
                .with_client_auth_cert(certificates(cert)?, private_key(key)?)
                .with_context(|| mismatch(cert, key))?,
            None => client.with_no_client_auth(),
        };
        client.alpn_protocols.push(b"h2".into());
        Ok(Arc::new(client).into())
    }
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path)
        .with_context(|| format!("{} holds no private key in PEM", path.display()))
}

/// Checks the `authorities` that were read from `path`.
fn roots(path: &Path, authorities: Vec<CertificateDer>) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    let added = authorities.into_iter().try_for_each(|authority| roots.add(authority));
    added.with_context(|| format!("{} holds a bad certificate", path.display()))?;
    Ok(Arc::new(roots))
}

fn mismatch(cert: &Path, key: &Path) -> String {
    format!("{} and {} do not make a usable pair", cert.display(), key.display())
}

fn expiry(certificate: &CertificateDer) -> Option<u64> {
    let parsed = x509_cert::Certificate::from_der(certificate).ok()?;
    Some(parsed.tbs_certificate().validity().not_after.to_unix_duration().as_secs())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let certificates = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(certificates)
}

/// Rewords a TLS error in plain language. Any other error is returned unchanged.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    use AlertDescription as Alert;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let cause = error
        .chain()
        .find_map(|cause| cause.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref());
    let words = match cause {
        Some(InvalidCertificate(CertificateError::ExpiredContext { .. })) => {
            "the peer is refused because its certificate has expired"
        }
        Some(InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        )) => "the peer is refused because its certificate is not from the authority of --tls-ca",
        Some(AlertReceived(Alert::CertificateExpired)) => {
            "the peer says that our certificate has expired, or is not valid yet"
        }
        Some(AlertReceived(Alert::UnknownCA | Alert::DecryptError)) => {
            "the peer does not trust our certificate; both ends need the same authority"
        }
        Some(AlertReceived(Alert::BadCertificate)) => {
            "the peer refuses our certificate, which may not name the host that it dialled"
        }
        Some(InvalidMessage(_)) => {
            "the peer is refused because it does not speak TLS; \
             give both ends certificates, or both --insecure"
        }
        _ => return error,
    };
    anyhow::anyhow!(words)
}
