//! The simulated game's add-ons, and the periods of subscriptions.

use chrono::TimeDelta;
use serde::Deserialize;

pub const PRO: &str = "9NSIMPRO0001";
pub const PRO_YEARLY: &str = "9NSIMPRO0012";
pub const DLC: &str = "9NSIMDLC0001";
pub const GEMS: &str = "9NSIMGEM0001";

/// An add-on of the simulated game, as `PUT /control/catalog` lists it.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AddOn {
    pub product_id: String,
    pub kind: Kind,
    pub title: Option<String>,
    pub period: Option<Period>,
    /// The price as an app shows it, such as "4,99 €".
    pub price: Option<String>,
    pub trial: Option<Period>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Subscription,
    Durable,
    Consumable,
}

/// The add-on with this Store ID, from the studio's own `catalog` or else from the ready-made add-ons.
pub fn find(catalog: &[AddOn], id: &str) -> Option<AddOn> {
    let mut products = catalog.iter().cloned().chain(ready_made());
    products.find(|it| it.product_id.eq_ignore_ascii_case(id))
}

fn ready_made() -> [AddOn; 4] {
    let product = |id: &str, kind, title: &str, price: &str| AddOn {
        product_id: id.into(),
        kind,
        title: Some(title.into()),
        period: None,
        price: Some(price.into()),
        trial: None,
    };
    let yearly = AddOn {
        period: Some(Period(TimeDelta::days(365))),
        ..product(PRO_YEARLY, Kind::Subscription, "Pro, yearly", "$39.99")
    };
    [
        product(PRO, Kind::Subscription, "Pro, monthly", "$4.99"),
        yearly,
        product(DLC, Kind::Durable, "The Frozen North", "$9.99"),
        product(GEMS, Kind::Consumable, "500 gems", "$1.99"),
    ]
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
