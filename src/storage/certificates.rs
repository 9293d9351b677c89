//! Why PostgreSQL's certificate was refused. libpq accepts some certificates that this driver's TLS library does not.

use rustls::CertificateError::{
    Expired, ExpiredContext, NotValidForName, NotValidForNameContext, UnknownIssuer,
};

/// What to do about a refused certificate. `None` for other errors, and for an expired certificate, which counts as an
/// outage of the server.
pub(super) fn remedy(error: &sqlx::Error) -> Option<&'static str> {
    let sqlx::Error::Io(error) = error else {
        return None;
    };
    let rustls::Error::InvalidCertificate(fault) = error.get_ref()?.downcast_ref()? else {
        return None;
    };
    // rustls has no variant for the two faults that are matched by name below.
    let is = |name| fault.to_string().contains(name);
    Some(match fault {
        Expired | ExpiredContext { .. } => return None,
        NotValidForName | NotValidForNameContext { .. } => {
            "the server's certificate does not have this host among its subject alternative names, and a common name \
             does not count. Connect by a name that it has, or issue it again with this one"
        }
        UnknownIssuer => {
            "the server's certificate comes from an authority that is not trusted. Name that authority's PEM file in \
             sslrootcert"
        }
        _ if is("UnsupportedCertVersion") => {
            "the server's certificate is X.509 version 1, which cannot be used under any sslmode. Issue it again with \
             a subject alternative name, which makes it version 3"
        }
        _ if is("CaUsedAsEndEntity") => {
            "the server's certificate is its own root, and marked as an authority. Issue it again with \
             basicConstraints CA:FALSE; or use sslmode=require without sslrootcert, which encrypts but verifies nothing"
        }
        _ => "the server's certificate was refused. Check it against sslrootcert",
    })
}
