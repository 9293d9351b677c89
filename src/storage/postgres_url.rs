//! Reading a `postgres://` URL. Its TLS options mean what they do to libpq, or are refused.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use crate::text;

const ESCAPE_PASSWORD: &str =
    "in a password, write @ as %40, / as %2F, ? as %3F, # as %23 and % as %25";

/// Security parameters that the driver does not support. Each has its environment variable, and the values that are
/// accepted because they demand nothing.
const UNSUPPORTED: [(&str, &str, &[&str]); 10] = [
    (
        "channel_binding",
        "PGCHANNELBINDING",
        &["disable", "prefer"],
    ),
    ("gssencmode", "PGGSSENCMODE", &["disable", "prefer"]),
    ("require_auth", "PGREQUIREAUTH", &[]),
    ("requirepeer", "PGREQUIREPEER", &[]),
    ("requiressl", "PGREQUIRESSL", &["0"]),
    ("sslcertmode", "PGSSLCERTMODE", &["allow"]),
    ("sslcrl", "PGSSLCRL", &[]),
    ("sslcrldir", "PGSSLCRLDIR", &[]),
    ("sslpassword", "", &[]),
    (
        "ssl_min_protocol_version",
        "PGSSLMINPROTOCOLVERSION",
        &["TLSv1", "TLSv1.1", "TLSv1.2"],
    ),
];

/// The accepted TLS parameters: those that the driver follows, and those of libpq that protect nothing.
const TLS_PARAMETERS: [&str; 14] = [
    "ssl",
    "sslmode",
    "ssl-mode",
    "sslrootcert",
    "ssl-root-cert",
    "ssl-ca",
    "sslcert",
    "ssl-cert",
    "sslkey",
    "ssl-key",
    "sslsni",
    "sslcompression",
    "sslnegotiation",
    "ssl_max_protocol_version",
];

/// The URL's parameters, which take precedence over environment variables.
struct Parameters(HashMap<String, String>);

impl Parameters {
    /// A parameter's value from the URL, under any of the spellings in `names`, or else from the environment
    /// `variable`.
    fn get(&self, names: &[&str], variable: &str) -> Option<String> {
        let in_url = names.iter().find_map(|&name| self.0.get(name).cloned());
        let value = in_url.or_else(|| std::env::var(variable).ok());
        value.filter(|value| !value.is_empty())
    }
}

/// Parses a PostgreSQL URL. No error message quotes the password.
pub(super) fn parse(written: &str) -> Result<PgConnectOptions, String> {
    let mut url = Url::parse(&with_some_host(written))
        .map_err(|error| format!("{error}. Expected one host; {ESCAPE_PASSWORD}"))?;
    if has_password_in_wrong_place(&url) {
        return Err(format!("it has an @ after the host; {ESCAPE_PASSWORD}"));
    }
    refuse_misspelt_protections(&url)?;
    // `ssl=true` is JDBC's spelling, which libpq accepts too. `sslmode` takes precedence over it.
    let asks_for_tls = |(name, value): (Cow<str>, Cow<str>)| name == "ssl" && !is_off(&value);
    let has_mode = url
        .query_pairs()
        .any(|(name, _)| name == "sslmode" || name == "ssl-mode");
    if url.query_pairs().any(asks_for_tls) && !has_mode && !requires_tls_anyway() {
        url.query_pairs_mut().append_pair("sslmode", "require");
    }
    let parameters = Parameters(url.query_pairs().into_owned().collect());
    for (name, variable, harmless) in UNSUPPORTED {
        if parameters
            .get(&[name], variable)
            .is_some_and(|value| !harmless.contains(&&*value))
        {
            return Err(format!(
                "this {name} is not supported. Remove it, and use sslmode=verify-full to be sure of the server"
            ));
        }
    }
    let options = PgConnectOptions::from_url(&url).map_err(|error| error.to_string())?;
    // PgBouncer refuses this parameter, and no column holds a float.
    with_tls(options.extra_float_digits(None), &parameters)
}

/// Fills in an empty host with `localhost`. libpq allows an empty host after a user, for a socket in `?host=`, but a
/// URL parser does not.
fn with_some_host(written: &str) -> String {
    let (scheme, rest) = written.split_once("://").unwrap_or(("", written));
    let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    match authority.rsplit_once('@') {
        Some((user, port)) if port.is_empty() || port.starts_with(':') => {
            format!("{scheme}://{user}@localhost{port}{tail}")
        }
        _ => written.to_owned(),
    }
}

fn is_off(value: &str) -> bool {
    ["false", "0", "off", "no", "disable"].contains(&value.to_ascii_lowercase().as_str())
}

fn requires_tls_anyway() -> bool {
    std::env::var("PGSSLMODE").is_ok_and(|mode| mode.starts_with("verify"))
}

/// Refuses a misspelt security parameter. The driver would ignore it, and connect without the protection.
fn refuse_misspelt_protections(url: &Url) -> Result<(), String> {
    let letters = |name: &str| name.to_ascii_lowercase().replace(['_', '-', ' '], "");
    let unsupported = UNSUPPORTED.map(|(name, ..)| name);
    for (name, value) in url.query_pairs() {
        let is_known = TLS_PARAMETERS.contains(&&*name) || unsupported.contains(&&*name);
        let is_about_tls = ["ssl", "tls", "encrypt"]
            .iter()
            .any(|word| letters(&name).contains(word));
        let is_protection = is_about_tls || unsupported.map(letters).contains(&letters(&name));
        // The server's own settings go in `options[NAME]`.
        if is_protection && !is_known && !is_off(&value) && !name.starts_with("options") {
            let name = text::excerpt(&name, 40);
            return Err(format!(
                "{name} is not one of PostgreSQL's parameters, so it would protect nothing. Write sslmode=verify-full \
                 or sslmode=require, in lower case"
            ));
        }
    }
    Ok(())
}

/// A warning if the password has an unescaped @. That works here, but `psql` and `pg_dump` end the password at it.
pub fn doubt_about_url(written: &str) -> Option<String> {
    let (_, rest) = written.split_once("://")?;
    let authority = rest.split(['/', '?', '#']).next()?;
    let has_bare_at = authority.matches('@').count() > 1;
    has_bare_at.then(|| {
        format!("database.url has an unescaped @, which other programs misread; {ESCAPE_PASSWORD}")
    })
}

/// Whether the password seems to have an unescaped `/`, `?` or `#`. Its first part is then parsed as the host, and the
/// rest ends up after the host.
fn has_password_in_wrong_place(url: &Url) -> bool {
    url.path().contains('@')
        || url
            .fragment()
            .is_some_and(|fragment| fragment.contains('@'))
        || url.query_pairs().any(|(name, _)| name.contains('@'))
}

fn with_tls(
    options: PgConnectOptions,
    parameters: &Parameters,
) -> Result<PgConnectOptions, String> {
    let root = parameters.get(&["sslrootcert", "ssl-root-cert", "ssl-ca"], "PGSSLROOTCERT");
    if root.as_deref() == Some("system") {
        let mode = parameters.get(&["sslmode", "ssl-mode"], "PGSSLMODE");
        if mode.is_some_and(|mode| mode != "verify-full") {
            return Err("sslrootcert=system needs sslmode=verify-full".into());
        }
        // The driver trusts the system's roots by itself.
        let options = options.ssl_root_cert_from_pem(Vec::new());
        return Ok(options.ssl_mode(PgSslMode::VerifyFull));
    }

    let mode = match (options.get_ssl_mode(), &root) {
        (PgSslMode::Disable, _) => return Ok(options),
        // The driver's own `allow` never encrypts, even where the server insists.
        (PgSslMode::Allow | PgSslMode::Prefer, _) => return Ok(options.ssl_mode(PgSslMode::Prefer)),
        (PgSslMode::Require, Some(_)) => PgSslMode::VerifyCa,
        (mode, _) => mode,
    };
    let mut options = options.ssl_mode(mode);
    if let Some(root) = root {
        options = options.ssl_root_cert_from_pem(read_roots(&root)?);
    }
    if let Some(path) = parameters.get(&["sslcert", "ssl-cert"], "PGSSLCERT") {
        options = options.ssl_client_cert_from_pem(read_pem("sslcert", &path)?);
    }
    if let Some(path) = parameters.get(&["sslkey", "ssl-key"], "PGSSLKEY") {
        options = options.ssl_client_key_from_pem(read_pem("sslkey", &path)?);
    }
    Ok(options)
}

fn read_roots(path: &str) -> Result<Vec<u8>, String> {
    let pem = read_pem("sslrootcert", path)?;
    if !CertificateDer::pem_slice_iter(&pem).any(|certificate| certificate.is_ok()) {
        return Err("sslrootcert: expected a file of PEM certificates".into());
    }
    Ok(pem)
}

/// Reads a PEM file at startup, so that a missing file is not mistaken for an outage.
fn read_pem(name: &str, path: &str) -> Result<Vec<u8>, String> {
    // The driver also takes the text itself in place of a path.
    if path.trim_start().starts_with("-----BEGIN") {
        return Ok(path.into());
    }
    let pem = text::read_file(Path::new(path));
    pem.map(String::into_bytes)
        .map_err(|error| format!("{name}: cannot read {path}: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_that_spills_out_of_its_place_is_named_and_never_quoted() {
        for password in [
            "s3cr@et/x",
            "s3cr/et",
            "s3cr@et#x",
            "s3cr@et?x",
            "12/s3cr",
            "s3cr#et",
        ] {
            let error = parse(&format!("postgres://me:{password}@db.invalid/app")).unwrap_err();
            assert!(error.contains("%40") && !error.contains("s3cr"), "{error}");
        }
        let bare_at = "postgres://me:s3cr@et@db.invalid/app";
        assert_eq!(parse(bare_at).unwrap().get_host(), "db.invalid");
        assert!(doubt_about_url(bare_at).is_some());
        let clean = "postgres://me:s3cr%40et@db.invalid/app?user=me@example";
        assert!(parse(clean).is_ok() && doubt_about_url(clean).is_none());
    }

    #[test]
    fn a_socket_needs_no_host() {
        let options = parse("postgresql://u:p@/db?host=/cloudsql/p:r:i").unwrap();
        assert_eq!(options.get_socket().unwrap(), Path::new("/cloudsql/p:r:i"));
        assert_eq!(
            (options.get_username(), options.get_database()),
            ("u", Some("db"))
        );
        assert_eq!(
            parse("postgres://u@:5433/db?host=/run").unwrap().get_port(),
            5433
        );
    }

    #[test]
    fn no_way_of_asking_for_tls_is_passed_over() {
        let with = |query| parse(&format!("postgres://db.invalid/app?{query}"));
        assert!(matches!(
            with("ssl=true").unwrap().get_ssl_mode(),
            PgSslMode::Require
        ));
        let both = with("ssl=true&sslmode=verify-full").unwrap();
        assert!(matches!(both.get_ssl_mode(), PgSslMode::VerifyFull));
        for query in [
            "sslMode=require",
            "ssl_mode=require",
            "useSSL=true",
            "channelBinding=require",
        ] {
            let (name, _) = query.split_once('=').unwrap();
            assert!(with(query).unwrap_err().starts_with(name), "{query}");
        }
        assert!(with("schema=public&connect_timeout=5&useSSL=false&sslsni=1").is_ok());
    }

    #[test]
    fn a_protection_that_cannot_be_given_is_refused_by_name() {
        let with = |query| parse(&format!("postgres://db.invalid/app?{query}"));
        for (query, named) in [
            ("channel_binding=require", "channel_binding"),
            ("sslcrl=list.pem", "sslcrl"),
            ("sslmode=require&sslrootcert=system", "verify-full"),
            ("sslmode=require&sslrootcert=/no/such.pem", "/no/such.pem"),
        ] {
            assert!(with(query).unwrap_err().contains(named), "{query}");
        }
        assert!(with("channel_binding=prefer").is_ok());
    }
}
