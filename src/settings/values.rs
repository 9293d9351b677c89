//! The kinds of value that settings have. Each can only be built by parsing.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ipnet::IpNet;
use secrecy::{ExposeSecret, SecretSlice, SecretString};
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};
use strum::VariantArray;
use url::Url;

use crate::net::outbound::is_loopback;
use crate::text;

pub const RETAIL: &str = "RETAIL";

/// For `deserialize_with`: a string, through `FromStr`.
pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> Result<T, D::Error> {
    text::trim(&String::deserialize(deserializer)?)
        .parse()
        .map_err(de::Error::custom)
}

/// For `deserialize_with`: a list, or one string of items separated by commas or line ends.
pub fn list<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct Items<T>(PhantomData<T>);

    impl<'de, T: FromStr<Err: Display>> Visitor<'de> for Items<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a list of strings")
        }

        fn visit_str<E: de::Error>(self, joined: &str) -> Result<Vec<T>, E> {
            let items = joined
                .split([',', '\n'])
                .map(text::trim)
                .filter(|item| !item.is_empty());
            items.map(|item| item.parse().map_err(E::custom)).collect()
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Vec<T>, A::Error> {
            let mut items = Vec::new();
            while let Some(item) = seq.next_element::<String>()? {
                items.push(text::trim(&item).parse().map_err(de::Error::custom)?);
            }
            Ok(items)
        }
    }

    deserializer.deserialize_any(Items(PhantomData))
}

/// For `deserialize_with`: a duration of up to ten years. The limit keeps sums of settings and times from overflowing.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    const TEN_YEARS: Duration = Duration::from_hours(24 * 3650);
    let written = String::deserialize(deserializer)?;
    humantime::parse_duration(written.trim()).ok().filter(|&span| span <= TEN_YEARS).ok_or_else(|| {
        de::Error::custom(format!(
            r#"expected a duration such as "500ms", "15s", "24h" or "7d", up to 3650d, found {written:?}"#
        ))
    })
}

/// For `deserialize_with`: one of an enum's variants.
pub fn choice<'de, D: Deserializer<'de>, T: VariantArray + Display + Copy>(
    deserializer: D,
) -> Result<T, D::Error> {
    variant(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

pub fn variant<T: VariantArray + Display + Copy>(written: &str) -> Result<T, String> {
    let found = T::VARIANTS
        .iter()
        .find(|variant| variant.to_string().eq_ignore_ascii_case(written.trim()));
    found.copied().ok_or_else(|| {
        let names: Vec<_> = T::VARIANTS.iter().map(T::to_string).collect();
        format!("expected one of {}, found {written:?}", names.join(", "))
    })
}

/// For `deserialize_with`: an IP address and a port. `localhost` stands for 127.0.0.1.
pub fn socket_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let written = String::deserialize(deserializer)?;
    written
        .trim()
        .replacen("localhost:", "127.0.0.1:", 1)
        .parse()
        .map_err(|_| {
            de::Error::custom(format!(
                r#"expected an address and port such as "0.0.0.0:8080", found {written:?}"#
            ))
        })
}

/// For `deserialize_with`: one of Entra's ids. Windows tools write them in braces.
pub fn id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let written = String::deserialize(deserializer)?;
    Ok(without_braces(&written).to_owned())
}

pub fn without_braces(id: &str) -> &str {
    text::trim(id).trim_matches(['{', '}'])
}

pub fn optional_id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    id(deserializer).map(Some)
}

/// For `deserialize_with`: a sandbox's name. Its letter case is kept, since the Store is case-sensitive. Only `retail`
/// is corrected to `RETAIL`, since no other sandbox has that name.
pub fn sandbox<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let written = String::deserialize(deserializer)?;
    let name = text::trim(&written);
    Ok(Some(
        if name.eq_ignore_ascii_case(RETAIL) {
            RETAIL
        } else {
            name
        }
        .to_owned(),
    ))
}

macro_rules! deserialize_by_parsing {
    ($($value:ty),*) => {$(
        impl<'de> Deserialize<'de> for $value {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                parsed(deserializer)
            }
        }
    )*};
}

deserialize_by_parsing!(Name, Secret, Endpoint);

/// The name of an entitlement, a service, a webhook or the environment.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(pub smol_str::SmolStr);

impl FromStr for Name {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        if (1..=64).contains(&name.len())
            && name
                .bytes()
                .all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
        {
            Ok(Self(name.into()))
        } else {
            Err(format!(
                "expected a name of 1 to 64 of a-z, 0-9, _ and -, found {name:?}"
            ))
        }
    }
}

#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl FromStr for Secret {
    type Err = &'static str;

    fn from_str(secret: &str) -> Result<Self, Self::Err> {
        if secret.is_empty() {
            Err("expected a secret, found an empty value")
        } else {
            Ok(Self(secret.into()))
        }
    }
}

#[derive(Clone, Debug)]
pub struct EncryptionKey(pub SecretSlice<u8>);

impl FromStr for EncryptionKey {
    type Err = &'static str;

    fn from_str(encoded: &str) -> Result<Self, Self::Err> {
        let bytes = BASE64_STANDARD
            .decode(encoded)
            .ok()
            .filter(|bytes| bytes.len() == 32);
        let bytes = bytes
            .ok_or("expected base64 of 32 bytes; `entitled secret encryption-key` makes one")?;
        Ok(Self(bytes.into()))
    }
}

#[derive(Clone, Debug)]
pub struct WebhookSecret(pub SecretSlice<u8>);

impl FromStr for WebhookSecret {
    type Err = &'static str;

    fn from_str(encoded: &str) -> Result<Self, Self::Err> {
        let bytes = encoded
            .strip_prefix("whsec_")
            .and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
        let bytes = bytes.filter(|bytes| bytes.len() >= 24);
        Ok(Self(
            bytes
                .ok_or("expected whsec_ and base64 of at least 24 bytes; `entitled secret webhook` makes one")?
                .into(),
        ))
    }
}

/// A URL that secrets may be sent to: HTTPS, or HTTP on loopback.
#[derive(Clone, Debug)]
pub struct Endpoint(Url);

impl Endpoint {
    pub fn url(&self) -> &Url {
        &self.0
    }

    /// This URL with `segments` added to its path, each escaped.
    pub fn join<'a>(&self, segments: impl IntoIterator<Item = &'a str>) -> Url {
        let mut url = self.0.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        url
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let url =
            Url::parse(written).map_err(|error| format!("expected an https:// URL ({error})"))?;
        match url.scheme() {
            "https" => Ok(Self(url)),
            "http" if is_loopback(&url) => Ok(Self(url)),
            _ => Err("expected an https:// URL; plain http is allowed for loopback only".into()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        (written
            .parse()
            .ok()
            .or_else(|| written.parse::<IpAddr>().ok().map(IpNet::from))
            .map(Self))
        .ok_or_else(|| {
            format!("expected an address or a CIDR such as 10.0.0.0/8, found {written:?}")
        })
    }
}

/// A web origin, as browsers send it.
#[derive(Clone, Debug)]
pub struct Origin(pub String);

impl FromStr for Origin {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let origin = written.trim_end_matches('/').to_ascii_lowercase();
        match Url::parse(&origin) {
            Ok(url)
                if origin.is_ascii()
                    && !origin.contains('*')
                    && url.has_host()
                    && url.path().len() <= 1 =>
            {
                let standard = Some(url.origin()).filter(url::Origin::is_tuple);
                Ok(Self(
                    standard.map_or(origin, |standard| standard.ascii_serialization()),
                ))
            }
            _ => Err(format!(
                "expected an origin such as https://game.example, with no path or *, found {written:?}"
            )),
        }
    }
}

pub(super) fn optional<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    parsed(deserializer).map(Some)
}
