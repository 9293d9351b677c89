//! A client certificate, and the assertions that it signs for Entra.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{KeyPair, RSA_PSS_SHA256, RsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::json;
use url::Url;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::domain::time::Time;
use crate::text;

const ASSERTION_LIFE: Duration = Duration::from_mins(5);

pub struct ClientCertificate {
    pub expires_at: Time,
    key: RsaKeyPair,
    thumbprint: String,
}

impl ClientCertificate {
    /// Reads a private key and its certificate from one PEM file, which may hold a whole chain in any order.
    pub fn read(file: &Path) -> anyhow::Result<Self> {
        let pem = text::read_file(file)
            .map_err(|error| anyhow!("{error}. A .pfx must be converted to PEM first"))?;
        let key = match PrivateKeyDer::from_pem_slice(pem.as_bytes()) {
            Ok(PrivateKeyDer::Pkcs8(key)) => RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()).ok(),
            Ok(PrivateKeyDer::Pkcs1(key)) => RsaKeyPair::from_der(key.secret_pkcs1_der()).ok(),
            Ok(_) => None,
            Err(_) => bail!("expected an unencrypted PEM key in the same file as the certificate"),
        };
        let key =
            key.context("expected an RSA key of at least 2048 bits, since Entra takes no other")?;

        for der in CertificateDer::pem_slice_iter(pem.as_bytes()).flatten() {
            let certificate =
                Certificate::from_der(&der).context("a certificate cannot be read")?;
            let contents = certificate.tbs_certificate();
            if contents
                .subject_public_key_info()
                .subject_public_key
                .raw_bytes()
                == key.public_key().as_ref()
            {
                return Ok(Self {
                    expires_at: Time::from_seconds(0)
                        + contents.validity().not_after.to_unix_duration(),
                    thumbprint: BASE64.encode(digest(&SHA256, &der)),
                    key,
                });
            }
        }
        bail!("expected the key's own PEM certificate in the same file")
    }

    /// Signs a client assertion: a JWT for one request to `token_url`.
    pub fn assertion(&self, client_id: &str, token_url: &Url, now: Time) -> anyhow::Result<String> {
        let header = json!({ "alg": "PS256", "typ": "JWT", "x5t#S256": self.thumbprint });
        let claims = json!({
            "aud": token_url.as_str(),
            "iss": client_id,
            "sub": client_id,
            "jti": uuid::Uuid::new_v4(),
            "iat": now.seconds(),
            "nbf": now.seconds(),
            "exp": (now + ASSERTION_LIFE).seconds(),
        });
        let signed = format!(
            "{}.{}",
            BASE64.encode(header.to_string()),
            BASE64.encode(claims.to_string())
        );
        let mut signature = vec![0; self.key.public_modulus_len()];
        self.key
            .sign(
                &RSA_PSS_SHA256,
                &SystemRandom::new(),
                signed.as_bytes(),
                &mut signature,
            )
            .map_err(|_| anyhow!("its key cannot sign"))?;
        Ok(format!("{signed}.{}", BASE64.encode(signature)))
    }
}
