//! How this service proves to Entra that it is the app.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::time::Instant;
use url::Url;

use super::certificate::ClientCertificate;
use super::managed_identity::ManagedIdentity;
use super::{Failure, Fault};
use crate::domain::time::{DAY, Time};
use crate::settings::{self, Secret};
use crate::text;

const WARN_AHEAD: Duration = DAY.saturating_mul(30);
const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// The app's credential. Its file, if any, is read for each request, so it can be replaced without a restart.
pub enum Credential {
    Secrets(Secrets),
    CertificateFile(PathBuf),
    FederatedTokenFile(PathBuf),
    ManagedIdentity(Box<ManagedIdentity>),
}

/// The fields of a token request that carry the credential.
pub(super) type Proof = Vec<(&'static str, String)>;

pub struct Secrets {
    primary: Secret,
    secondary: Option<Secret>,
    prefers_secondary: AtomicBool,
}

/// Which of two client secrets to send.
#[derive(Clone, Copy)]
pub(super) enum Choice {
    /// The secret that worked last.
    Preferred,
    Other,
}

impl Credential {
    /// Picks the credential from the settings. It fails if that is an unusable file, so that the service does not
    /// start.
    pub(super) fn new(settings: &settings::Microsoft) -> anyhow::Result<Self> {
        if let Some(file) = &settings.client_certificate_file {
            read_certificate(file)?;
            return Ok(Self::CertificateFile(file.clone()));
        }
        if let Some(file) = &settings.federated_token_file {
            read_token(file)?;
            return Ok(Self::FederatedTokenFile(file.clone()));
        }
        if let Some(identity) = &settings.managed_identity {
            return Ok(Self::ManagedIdentity(Box::new(ManagedIdentity::new(
                identity.clone(),
            )?)));
        }
        let primary = settings
            .client_secret
            .clone()
            .context("no credential is set")?;
        Ok(Self::secrets(
            primary,
            settings.secondary_client_secret.clone(),
        ))
    }

    pub(super) fn secrets(primary: Secret, secondary: Option<Secret>) -> Self {
        Self::Secrets(Secrets {
            primary,
            secondary,
            prefers_secondary: AtomicBool::new(false),
        })
    }

    pub(super) async fn proof(
        &self,
        choice: Choice,
        client_id: &str,
        token_url: &Url,
        now: Time,
        deadline: Instant,
    ) -> Result<Proof, Failure> {
        let unusable = |error: anyhow::Error| Fault::NoToken.because(format!("{error:#}"));
        let assertion = match self {
            Self::Secrets(secrets) => {
                return Ok(vec![(
                    "client_secret",
                    secrets.pick(choice).expose().into(),
                )]);
            }
            Self::CertificateFile(file) => {
                let certificate = read_certificate(file).map_err(unusable)?;
                certificate
                    .assertion(client_id, token_url, now)
                    .map_err(unusable)?
            }
            Self::FederatedTokenFile(file) => read_token(file).map_err(unusable)?,
            Self::ManagedIdentity(identity) => identity.token(now, deadline).await?,
        };
        Ok(vec![
            ("client_assertion_type", ASSERTION_TYPE.into()),
            ("client_assertion", assertion),
        ])
    }

    /// The secrets, if there are two to choose from.
    pub(super) fn two_secrets(&self) -> Option<&Secrets> {
        match self {
            Self::Secrets(secrets) if secrets.secondary.is_some() => Some(secrets),
            _ => None,
        }
    }

    /// Warnings for startup and `entitled doctor` to show: that the certificate expires within 30 days.
    pub fn doubts(&self, now: Time) -> Vec<String> {
        if let Self::CertificateFile(file) = self
            && let Ok(ClientCertificate { expires_at, .. }) = read_certificate(file)
            && expires_at < now + WARN_AHEAD
        {
            return vec![format!(
                "microsoft.client_certificate_file is valid only until {expires_at}. Upload a new certificate to \
                 the Entra app, then replace the file"
            )];
        }
        Vec::new()
    }
}

impl Secrets {
    fn is_secondary(&self, choice: Choice) -> bool {
        let prefers_secondary = self.prefers_secondary.load(Ordering::Relaxed);
        match choice {
            Choice::Preferred => prefers_secondary,
            Choice::Other => !prefers_secondary,
        }
    }

    fn pick(&self, choice: Choice) -> &Secret {
        self.secondary
            .as_ref()
            .filter(|_| self.is_secondary(choice))
            .unwrap_or(&self.primary)
    }

    pub(super) fn setting_of(&self, choice: Choice) -> &'static str {
        if self.is_secondary(choice) {
            "secondary_client_secret"
        } else {
            "client_secret"
        }
    }

    pub(super) fn prefer_the_other(&self) {
        self.prefers_secondary.fetch_not(Ordering::Relaxed);
    }
}

fn read_certificate(file: &Path) -> anyhow::Result<ClientCertificate> {
    ClientCertificate::read(file).with_context(|| {
        format!(
            "setting microsoft.client_certificate_file: {}",
            file.display()
        )
    })
}

fn read_token(file: &Path) -> anyhow::Result<String> {
    let token = match text::read_file(file) {
        Ok(content) if text::trim(&content).is_empty() => Err(anyhow!("it is empty")),
        Ok(content) => Ok(text::trim(&content).to_owned()),
        Err(error) => Err(error.into()),
    };
    token.with_context(|| format!("setting microsoft.federated_token_file: {}", file.display()))
}
