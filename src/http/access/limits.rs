//! Rate limits on the requests that need the Store or the database.

use std::hash::Hash;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;

use actix_web::HttpRequest;
use actix_web::http::header::X_FORWARDED_FOR;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use crate::clock::Clock;
use crate::customers::CustomerId;
use crate::domain::problem::{Code, Problem};
use crate::rate_limit::RateLimit;
use crate::settings::{Network, Settings};

/// The kinds of request that have separate budgets for each address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Budget {
    UncachedCheck,
    Tickets,
}

/// An address may read as much as this many players, since a household or a school shares one address.
const PLAYERS_PER_ADDRESS: NonZeroU32 = NonZeroU32::new(10).unwrap();

pub struct Limits {
    /// `None` if rate limiting is off.
    budgets: Option<Budgets>,
    trusted_proxies: Vec<Network>,
    address_header: Option<String>,
    /// Limits warnings about the proxy setup to one an hour.
    warnings: DefaultDirectRateLimiter,
}

struct Budgets {
    for_the_store: RateLimit<(Budget, IpAddr)>,
    reads_by_player: RateLimit<CustomerId>,
    reads_by_address: RateLimit<IpAddr>,
}

/// Takes one request from the budget of `key`. `who` is the word for `key` in the error: "player" or "address".
fn charge<K: Hash + Eq + Clone>(budgets: &RateLimit<K>, key: &K, who: &str) -> Result<(), Problem> {
    budgets.take(key).map_err(|wait| {
        let detail = format!(
            "This {who} has used its limits.uncached_per_minute. Try again after Retry-After."
        );
        Code::RateLimited.because(detail).retry_after(wait)
    })
}

/// The address whose budget a request is charged to.
#[derive(Clone, Copy)]
pub struct ClientAddress(IpAddr);

impl Limits {
    pub fn new(settings: &Settings, clock: Clock) -> Self {
        let per_minute = NonZeroU32::new(settings.limits.uncached_per_minute);
        Self {
            budgets: per_minute.map(|count| Budgets {
                for_the_store: RateLimit::new(Quota::per_minute(count), &clock),
                reads_by_player: RateLimit::new(Quota::per_minute(count), &clock),
                reads_by_address: RateLimit::new(
                    Quota::per_minute(count.saturating_mul(PLAYERS_PER_ADDRESS)),
                    &clock,
                ),
            }),
            trusted_proxies: settings.server.trusted_proxies.clone(),
            address_header: settings
                .server
                .client_address_header
                .as_ref()
                .map(ToString::to_string),
            warnings: RateLimiter::direct(Quota::per_hour(NonZeroU32::MIN)),
        }
    }

    pub fn charge(
        &self,
        budget: Budget,
        ClientAddress(address): ClientAddress,
    ) -> Result<(), Problem> {
        let Some(budgets) = &self.budgets else {
            return Ok(());
        };
        charge(&budgets.for_the_store, &(budget, address), "address")
    }

    pub fn charge_for_read(
        &self,
        player: Option<&CustomerId>,
        ClientAddress(address): ClientAddress,
    ) -> Result<(), Problem> {
        let Some(budgets) = &self.budgets else {
            return Ok(());
        };
        // Charge the player first, so that a refused player uses up none of the budget of their shared address.
        if let Some(player) = player {
            charge(&budgets.reads_by_player, player, "player")?;
        }
        charge(&budgets.reads_by_address, &address, "address")
    }

    pub fn address(&self, request: &HttpRequest) -> ClientAddress {
        // An IPv6 subscriber has a whole /64, so it counts as one address.
        ClientAddress(
            match self
                .address_in_header(request)
                .unwrap_or_else(|| self.client_address(request))
            {
                IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
                address => address,
            },
        )
    }

    /// The last address in `server.client_address_header`. Any earlier ones were written by the client.
    fn address_in_header(&self, request: &HttpRequest) -> Option<IpAddr> {
        let header = request
            .headers()
            .get_all(self.address_header.as_ref()?)
            .next_back()?;
        let last = header.as_bytes().rsplit(|&byte| byte == b',').next()?;
        Some(parse_hop(last)?.to_canonical())
    }

    /// The nearest hop that is not a trusted proxy. Any earlier hops in `X-Forwarded-For` were written by the client.
    fn client_address(&self, request: &HttpRequest) -> IpAddr {
        let is_trusted = |address: &IpAddr| {
            self.trusted_proxies
                .iter()
                .any(|network| network.0.contains(address))
        };
        let mut nearest = request
            .peer_addr()
            .map_or(Ipv6Addr::UNSPECIFIED.into(), |peer| {
                peer.ip().to_canonical()
            });
        let headers = request.headers().get_all(X_FORWARDED_FOR);
        if headers.len() > 0 && !is_trusted(&nearest) {
            self.warn(
                nearest,
                "X-Forwarded-For came from a proxy that is not in server.trusted_proxies",
            );
        }
        for hop in headers
            .rev()
            .flat_map(|header| header.as_bytes().rsplit(|&byte| byte == b','))
        {
            if !is_trusted(&nearest) {
                break;
            }
            let Some(address) = parse_hop(hop) else {
                self.warn(
                    nearest,
                    "a trusted proxy has put something other than an address in X-Forwarded-For",
                );
                break;
            };
            nearest = address.to_canonical();
        }
        nearest
    }

    fn warn(&self, peer: IpAddr, cause: &str) {
        if self.budgets.is_some() && self.warnings.check().is_ok() {
            tracing::warn!(%peer, "{cause}, so all players behind it share one rate limit");
        }
    }
}

/// Parses one address of a forwarding header. Azure's load balancers add the port, and Application Gateway does so
/// without brackets around an IPv6 address.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = std::str::from_utf8(hop).ok()?.trim().trim_matches('"');
    let parse = |address: &str| address.trim_matches(['[', ']']).parse().ok();
    parse(hop).or_else(|| {
        let (address, port) = hop.rsplit_once(':')?;
        port.parse::<u16>().ok().and(parse(address))
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_hop_is_read_with_or_without_its_port_and_brackets() {
        for (hop, address) in [
            (" 203.0.113.7:51234", Some("203.0.113.7")),
            ("2001:db8::7", Some("2001:db8::7")),
            ("[2001:db8::7]:443", Some("2001:db8::7")),
            ("2001:db8::7:51234", Some("2001:db8::7")),
            ("2001:db8:1:2:3:4:5:6:443", Some("2001:db8:1:2:3:4:5:6")),
            ("unknown", None),
        ] {
            assert_eq!(
                super::parse_hop(hop.as_bytes()),
                address.map(|it| it.parse().unwrap())
            );
        }
    }
}
