//! A studio's own products, and the periods of subscriptions.

use chrono::TimeDelta;
use serde::Deserialize;

/// An add-on of the simulated game, as `PUT /control/catalog` lists it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OwnProduct {
    product_id: String,
    pub kind: Kind,
    pub title: Option<String>,
    pub period: Option<Period>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Subscription,
    Durable,
    Consumable,
}

pub fn find<'a>(catalog: &'a [OwnProduct], id: &str) -> Option<&'a OwnProduct> {
    let mut products = catalog.iter();
    products.find(|it| it.product_id.eq_ignore_ascii_case(id))
}

/// How long one payment for a subscription lasts.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Period(pub TimeDelta);

impl TryFrom<String> for Period {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let span = humantime::parse_duration(&text).ok();
        let span = span.and_then(|it| TimeDelta::from_std(it).ok());
        span.filter(|it| (TimeDelta::seconds(1)..=TimeDelta::days(36_525)).contains(it))
            .map(Self)
            .ok_or("period: expected from a second to 100 years, such as 90s, 7d or 1y")
    }
}
