//! `entitled secret`: makes a token, an encryption key, a webhook secret or a client certificate.

use std::path::{Path, PathBuf};

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use chrono::{Datelike, Days};
use rcgen::{CertificateParams, DnType, KeyPair, PKCS_RSA_SHA256};

use super::new_file::{NewFile, keep_all};
use super::terminal::say;
use crate::clock::Clock;
use crate::text;

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_name = "KIND")]
    kind: Kind,
    /// A new file to write the secret to, which only you can read. Without a file, the secret is printed
    #[arg(value_name = "FILE")]
    file: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// For a service's token, hs256_secret, or a password
    Token,
    /// For database.encryption_keys
    EncryptionKey,
    /// For a webhook's secrets
    Webhook,
    /// For microsoft.client_certificate_file. Also writes FILE.crt, which you upload to the Entra app
    Certificate,
}

pub fn run(Options { kind, file }: Options) -> anyhow::Result<()> {
    let secret = match kind {
        Kind::Token => token()?,
        Kind::EncryptionKey => BASE64_STANDARD.encode(random_bytes()?),
        Kind::Webhook => format!("whsec_{}", BASE64_STANDARD.encode(random_bytes()?)),
        Kind::Certificate => {
            let file =
                file.context("a certificate needs a file: entitled secret certificate client.pem")?;
            return write_certificate(&file);
        }
    };
    match file {
        Some(file) => keep_all([NewFile::private(file, &secret)?]),
        None => Ok(say(secret)?),
    }
}

pub fn token() -> anyhow::Result<String> {
    Ok(text::hex(&random_bytes()?))
}

fn random_bytes() -> anyhow::Result<[u8; 32]> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).context("cannot get random bytes")?;
    Ok(bytes)
}

/// Writes a certificate that is valid for a year. It is self-signed, which is all that Entra asks for.
fn write_certificate(file: &Path) -> anyhow::Result<()> {
    let today = Clock::default().now().to_utc().date_naive();
    let last_day = today + Days::new(365);
    let midnight = |day: chrono::NaiveDate| {
        rcgen::date_time_ymd(day.year(), day.month() as u8, day.day() as u8)
    };
    let mut contents = CertificateParams::default();
    contents
        .distinguished_name
        .push(DnType::CommonName, "entitled");
    contents.not_before = midnight(today - Days::new(1));
    contents.not_after = midnight(last_day);
    let key = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
    let certificate = contents.self_signed(&key)?.pem();

    let upload = file.with_added_extension("crt");
    keep_all([
        NewFile::private(file, &(key.serialize_pem() + &certificate))?,
        NewFile::public(&upload, &certificate)?,
    ])?;
    Ok(say(format_args!(
        "Upload {} to the Entra app, and name {} in microsoft.client_certificate_file. It ends on {last_day}.",
        upload.display(),
        file.display()
    ))?)
}
