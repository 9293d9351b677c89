//! What the publisher sells, and the settings that verdicts depend on.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use smol_str::{SmolStr, StrExt};

use super::{QueryScope, Record, Source};
use crate::problem::{Code, Problem};

/// `PRODUCT` or `PRODUCT/SKU`, in upper case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listing {
    pub product_id: SmolStr,
    pub sku_id: Option<SmolStr>,
}

impl Listing {
    pub fn matches(&self, record: &Record) -> bool {
        let sku_matches =
            |sku: &SmolStr| record.sku_id.is_empty() || sku.eq_ignore_ascii_case(&record.sku_id);
        self.product_id.eq_ignore_ascii_case(&record.product_id)
            && self.sku_id.as_ref().is_none_or(sku_matches)
    }
}

impl FromStr for Listing {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let id = |part: &str| {
            if (1..=64).contains(&part.len())
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric())
            {
                Ok(part.to_ascii_uppercase_smolstr())
            } else {
                Err(format!(
                    "expected a Store ID such as 9NBLGGH52Q8X or 9NBLGGH52Q8X/0024, found {text:?}"
                ))
            }
        };
        Ok(match text.split_once('/') {
            Some((product, sku)) => Self {
                product_id: id(product)?,
                sku_id: Some(id(sku)?),
            },
            None => Self {
                product_id: id(text)?,
                sku_id: None,
            },
        })
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.sku_id {
            Some(sku) => write!(f, "{}/{sku}", self.product_id),
            None => f.write_str(&self.product_id),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Entitlement {
    pub name: SmolStr,
    pub subscriptions: Vec<Listing>,
    pub products: Vec<Listing>,
    pub product_trials: bool,
    /// A renamed entitlement has one definition for each of its names. These are the others, the current one first.
    pub other_names: Vec<SmolStr>,
    pub is_former_name: bool,
}

impl Entitlement {
    /// This name, and then the others.
    pub fn names(&self) -> impl Iterator<Item = &SmolStr> {
        std::iter::once(&self.name).chain(&self.other_names)
    }

    pub fn uses(&self, source: Source) -> bool {
        match source {
            Source::Subscription => !self.subscriptions.is_empty(),
            Source::Product => !self.products.is_empty(),
            Source::Grant => true,
        }
    }

    pub fn lists(&self, source: Source, record: &Record) -> bool {
        match source {
            Source::Subscription => self
                .subscriptions
                .iter()
                .any(|listing| listing.matches(record)),
            Source::Product => self.products.iter().any(|listing| listing.matches(record)),
            Source::Grant => self.names().any(|name| *name == record.product_id),
        }
    }

    /// Why `record` has no bearing on this entitlement, if it has none.
    pub fn ignores(&self, source: Source, record: &Record) -> Option<&'static str> {
        if record.product_id.is_empty() {
            // It could be any product.
            None
        } else if !self.lists(source, record) {
            Some("this entitlement does not list it")
        } else if record.is_spent() {
            Some("the consumable is spent")
        } else if source == Source::Product && record.trial && !self.product_trials {
            Some("it is a trial, and product_trials is off")
        } else {
            None
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// How long an auto-renewing subscription may read `Active` past its end.
    pub renewal_leeway: Duration,
    /// How long one answer of the Store vouches for a record whose end is not known.
    pub lease: Duration,
    /// When callers should ask again, at the latest.
    pub recheck: Duration,
    /// How long records are worth anything.
    pub stale_for: Duration,
}

/// Every entitlement under each of its names, in order of name, and the policy that they share.
#[derive(Clone, Debug)]
pub struct Rulebook {
    pub entitlements: Vec<Entitlement>,
    pub policy: Policy,
    /// How old records may be to give a yes without a query.
    pub ttl: Duration,
    /// How old they may be to give a no.
    pub empty_ttl: Duration,
    /// What a query for products asks under these settings.
    pub scope: QueryScope,
}

impl Rulebook {
    /// The entitlement called `name`, or all of them.
    pub fn select(&self, name: Option<&str>) -> Result<&[Entitlement], Problem> {
        let Some(name) = name else {
            return Ok(&self.entitlements);
        };
        self.find(name).map(std::slice::from_ref).ok_or_else(|| {
            Code::UnknownEntitlement.because(
                "No entitlement has this name. Use the name of an [entitlements.NAME] table in the settings.",
            )
        })
    }

    pub fn uses(&self, source: Source) -> bool {
        self.entitlements
            .iter()
            .any(|entitlement| entitlement.uses(source))
    }

    pub fn find(&self, name: &str) -> Option<&Entitlement> {
        self.entitlements.iter().find(|known| known.name == name)
    }

    /// Each entitlement once, under its current name.
    pub fn current_entitlements(&self) -> impl Iterator<Item = &Entitlement> {
        self.entitlements
            .iter()
            .filter(|entitlement| !entitlement.is_former_name)
    }

    /// The entitlements that `record` bears on.
    pub fn entitlements_of(
        &self,
        source: Source,
        record: &Record,
    ) -> impl Iterator<Item = &Entitlement> {
        self.entitlements
            .iter()
            .filter(move |entitlement| entitlement.ignores(source, record).is_none())
    }

    /// Whether `record` bears on any entitlement.
    pub fn is_configured(&self, source: Source, record: &Record) -> bool {
        self.entitlements
            .iter()
            .any(|entitlement| entitlement.ignores(source, record).is_none())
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

    /// What to ask collections for.
    pub fn products(&self) -> Vec<Listing> {
        listed_products(&self.entitlements)
    }
}

/// Each product listing once, in order.
pub fn listed_products(entitlements: &[Entitlement]) -> Vec<Listing> {
    let mut all: Vec<_> = entitlements
        .iter()
        .flat_map(|entitlement| entitlement.products.clone())
        .collect();
    all.sort();
    // A product without a SKU sorts first, and covers those with one.
    all.dedup_by(|next, kept| {
        next.product_id == kept.product_id && (kept.sku_id.is_none() || next == kept)
    });
    all
}
