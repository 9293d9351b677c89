//! Serving HTTPS with a certificate that is read again when its files change, so that a renewal needs no restart.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::text;

const LOOK_EVERY: Duration = Duration::from_secs(2);

pub fn config(certificate_file: &Path, key_file: &Path) -> io::Result<ServerConfig> {
    let files = Files {
        certificate: certificate_file.into(),
        key: key_file.into(),
    };
    let first = files.read().map_err(io::Error::other)?;
    let current = Arc::new(Current(RwLock::new(Arc::new(first))));

    // The watcher has its own thread, since reading a mounted file can block.
    let watched = Arc::downgrade(&current);
    std::thread::Builder::new()
        .name("certificate".into())
        .spawn(move || files.watch(&watched))?;

    let builder = ServerConfig::builder_with_provider(default_provider().into());
    let builder = builder
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(current);
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(config)
}

#[derive(Debug)]
struct Current(RwLock<Arc<CertifiedKey>>);

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.0.read()))
    }
}

struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

impl Files {
    /// Reloads the certificate when it changes, until the server is dropped. It compares contents, since renewals swap
    /// symbolic links and may keep a file's date.
    fn watch(&self, watched: &Weak<Current>) {
        let mut last_cause = String::new();
        while let Some(current) = watched.upgrade() {
            match self.read() {
                Ok(found) if found.cert == current.0.read().cert => last_cause.clear(),
                Ok(found) => {
                    *current.0.write() = Arc::new(found);
                    tracing::info!("serving the new TLS certificate");
                }
                Err(cause) if cause == last_cause => {}
                // Perhaps only one of the two files has been replaced so far.
                Err(cause) => {
                    tracing::warn!(cause, "keeping the TLS certificate at hand");
                    last_cause = cause;
                }
            }
            std::thread::sleep(LOOK_EVERY);
        }
    }

    fn read(&self) -> Result<CertifiedKey, String> {
        let chain = read_chain(&self.certificate)
            .map_err(|cause| blame("tls_certificate_file", &self.certificate, cause))?;
        let key = read_key(&self.key).map_err(|cause| blame("tls_key_file", &self.key, cause))?;
        CertifiedKey::from_der(chain, key, &default_provider())
            .map_err(|cause| blame("tls_key_file", &self.key, cause))
    }
}

fn read_chain(file: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let pem = text::read_file(file)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(io::Error::other("expected PEM certificates")),
    }
}

fn read_key(file: &Path) -> io::Result<PrivateKeyDer<'static>> {
    let pem = text::read_file(file)?;
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| io::Error::other("expected an unencrypted PEM key"))
}

fn blame(setting: &str, file: &Path, cause: impl Display) -> String {
    format!("setting server.{setting}: {}: {cause}", file.display())
}
