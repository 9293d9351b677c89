//! All the settings that the rules take: the catalogue, indexed for searching, and this replica's own time limits.

use std::collections::HashMap;
use std::time::Duration;

use smol_str::{SmolStr, StrExt};
use strum::VariantArray;

use super::{Catalogue, Entitlement, Listing, Listings, QueryScope, Record, Source, fingerprint};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::HOUR;

/// The time limits that turn records into a verdict.
#[derive(Clone, Copy, Debug, Default)]
pub struct Policy {
    /// How long an auto-renewing subscription may read `Active` past its end.
    pub renewal_leeway: Duration,
    /// How long one answer of the Store vouches for a record whose end is not known.
    pub lease: Duration,
    /// When callers should ask again, at the latest.
    pub recheck: Duration,
    /// How long stale records may still give a yes.
    pub stale_for: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sharing {
    /// How many customers may hold one purchase; 0 is no limit.
    pub slots: i64,
    /// How long a holder must leave a Store account unused before another customer's link can take their claim.
    pub transfer_after: Duration,
}

impl Sharing {
    pub fn is_limited(&self) -> bool {
        self.slots > 0
    }

    /// How far a customer's `used_at` may lag behind their last read.
    /// Writing it every time would cost more than the read.
    pub fn use_precision(&self) -> Duration {
        let twentieth = self.transfer_after / 20;
        if twentieth.is_zero() {
            HOUR
        } else {
            twentieth.min(HOUR)
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Rulebook {
    pub catalogue: Catalogue,
    /// The catalogue's number in the database. `None` if the catalogue comes only from this process's settings.
    pub number: Option<i64>,
    /// Every entitlement under each of its names, sorted by name.
    pub entitlements: Vec<Entitlement>,
    pub index: EntitlementIndex,
    /// The products that a collections query asks for.
    pub products: Vec<Listing>,
    /// The consumables that a check by key also asks for, so that someone who buys only credits becomes a guest too.
    pub consumables: Vec<Listing>,
    pub scope: QueryScope,
    /// How many requests a query for all of `products` takes.
    pub requests_for_products: u32,
    pub policy: Policy,
    pub sharing: Sharing,

    pub collections_api: String,
    pub products_per_request: usize,
    /// How old records may be to give a yes without a query.
    pub ttl: Duration,
    /// How old records may be to give a no without a query.
    pub empty_ttl: Duration,
    /// The keys of a customer who has been unused this long, and holds nothing, are not renewed.
    pub lapse_after: Duration,
}

/// For each source and product id, the positions in `Rulebook::entitlements` of the entitlements that list it.
#[derive(Clone, Debug, Default)]
pub struct EntitlementIndex(HashMap<(Source, SmolStr), Vec<usize>>);

impl EntitlementIndex {
    fn new(entitlements: &[Entitlement]) -> Self {
        let mut places: HashMap<_, Vec<_>> = HashMap::new();
        for (place, entitlement) in entitlements.iter().enumerate() {
            // Grants are not indexed: they name an entitlement, and not a product.
            for &source in Source::VARIANTS.iter().filter(|&&it| it != Source::Grant) {
                // A record without a product id could be of any product.
                let any = entitlement.uses(source).then(SmolStr::default);
                for id in entitlement
                    .product_ids(source)
                    .into_iter()
                    .cloned()
                    .chain(any)
                {
                    places.entry((source, id)).or_default().push(place);
                }
            }
        }
        Self(places)
    }

    fn places(&self, source: Source, product_id: &str) -> &[usize] {
        let places = self
            .0
            .get(&(source, product_id.to_ascii_uppercase_smolstr()));
        places.map_or(&[], Vec::as_slice)
    }
}

impl Rulebook {
    /// These rules with another catalogue.
    pub fn under(&self, catalogue: Catalogue, number: Option<i64>) -> Self {
        let entitlements = catalogue.flatten();
        let products = distinct(entitlements.iter().map(|it| &it.products));
        let written: Vec<_> = products.iter().map(Listing::to_string).collect();
        let count = Listings::from_iter(products.clone()).product_ids().count();
        let requests = count.div_ceil(self.products_per_request.max(1)).max(1);
        Self {
            number,
            index: EntitlementIndex::new(&entitlements),
            entitlements,
            products,
            scope: QueryScope {
                realm: catalogue.deployment.realm(),
                products: fingerprint(&format!("{} {}", self.collections_api, written.join(" "))),
            },
            requests_for_products: u32::try_from(requests).unwrap_or(u32::MAX),
            policy: Policy {
                renewal_leeway: catalogue.renewal_leeway,
                lease: catalogue.lease,
                ..self.policy
            },
            sharing: Sharing {
                slots: catalogue.max_customers.into(),
                ..self.sharing
            },
            catalogue,
            collections_api: self.collections_api.clone(),
            consumables: self.consumables.clone(),
            ..*self
        }
    }

    /// The entitlement called `name`, or all of them.
    pub fn select(&self, name: Option<&str>) -> Result<&[Entitlement], Problem> {
        match name {
            Some(name) => self.require(name).map(std::slice::from_ref),
            None => Ok(&self.entitlements),
        }
    }

    pub fn require(&self, name: &str) -> Result<&Entitlement, Problem> {
        self.find(name).ok_or_else(|| {
            Code::UnknownEntitlement.because(
                "No entitlement has this name. Use the name of an [entitlements.NAME] table in the settings, and run `entitled apply` after a change.",
            )
        })
    }

    /// Whether any entitlement can come from `source`.
    pub fn uses(&self, source: Source) -> bool {
        source == Source::Grant || !self.index.places(source, "").is_empty()
    }

    /// Whether any entitlement lists this product, or one of its SKUs, under `products`.
    pub fn lists_product(&self, product_id: &str) -> bool {
        !self.index.places(Source::Product, product_id).is_empty()
    }

    pub fn lists_subscription(&self, product_id: &str) -> bool {
        !self
            .index
            .places(Source::Subscription, product_id)
            .is_empty()
    }

    pub fn find(&self, name: &str) -> Option<&Entitlement> {
        let place = self
            .entitlements
            .binary_search_by(|known| known.name.as_str().cmp(name));
        self.entitlements.get(place.ok()?)
    }

    /// How old records of `source` may be to give a no. The Store limits the requests per user, so a query that
    /// takes several is repeated less often.
    pub fn empty_ttl_of(&self, source: Source) -> Duration {
        let longest = self.ttl.max(self.empty_ttl);
        self.empty_ttl
            .saturating_mul(self.requests_for(source))
            .min(longest)
    }

    pub fn requests_for(&self, source: Source) -> u32 {
        match source {
            Source::Product => self.requests_for_products,
            Source::Subscription | Source::Grant => 1,
        }
    }

    /// Each entitlement once, under its current name.
    pub fn current_entitlements(&self) -> impl Iterator<Item = &Entitlement> {
        self.entitlements
            .iter()
            .filter(|entitlement| !entitlement.is_former_name)
    }

    /// The entitlements that a Store's `record` bears on.
    pub fn entitlements_of(
        &self,
        source: Source,
        record: &Record,
    ) -> impl Iterator<Item = &Entitlement> {
        let places = self.index.places(source, &record.product_id).iter();
        places
            .filter_map(|&place| self.entitlements.get(place))
            .filter(move |entitlement| entitlement.ignores(source, record).is_none())
    }

    /// Whether a Store's `record` bears on any entitlement.
    pub fn is_configured(&self, source: Source, record: &Record) -> bool {
        self.entitlements_of(source, record).next().is_some()
    }

    /// What a query of `source` asks under these settings.
    pub fn scope_of(&self, source: Source) -> QueryScope {
        match source {
            Source::Product => self.scope,
            Source::Subscription | Source::Grant => QueryScope {
                products: 0,
                ..self.scope
            },
        }
    }

    /// Each subscription listing once, in order.
    pub fn subscriptions(&self) -> Vec<Listing> {
        distinct(self.entitlements.iter().map(|it| &it.subscriptions))
    }
}

/// Joins the lists into a sorted one without duplicates.
fn distinct<'a>(lists: impl Iterator<Item = &'a Listings>) -> Vec<Listing> {
    let mut all: Vec<_> = lists.flat_map(|list| list.to_vec()).collect();
    all.sort();
    // A product without a SKU sorts first, and covers those with one.
    all.dedup_by(|next, kept| {
        next.product_id == kept.product_id && (kept.sku_id.is_none() || next == kept)
    });
    all
}
