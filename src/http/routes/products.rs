//! What a product gives, for an app that is about to sell it.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, get};
use serde::Serialize;
use utoipa::ToSchema;

use super::problems::ProductProblems;
use crate::domain::problem::Problem;
use crate::domain::verdict::Source;
use crate::http::Parts;
use crate::http::access::PublicCaller;
use crate::http::reply::json;

#[derive(Serialize, ToSchema)]
struct ProductGives<'a> {
    /// The entitlements that the product gives, and any that those include. Empty if no entitlement lists the product.
    #[schema(example = json!(["basic", "pro"]))]
    entitlements: Vec<&'a str>,
    /// Whether the settings list the product, under an entitlement or as a consumable.
    listed: bool,
}

/// Find what a product gives
///
/// No route lists all products, since that would reveal unreleased ones.
#[utoipa::path(
    tag = "Checking keys",
    params(("store_id", example = "9NSIMPRO0001")),
    responses((status = OK, description = "What the product gives, which may be nothing", body = ProductGives), ProductProblems),
    security((), ("bearer" = [])),
)]
#[get("/v1/products/{store_id}")]
pub async fn product(
    _: PublicCaller,
    store_id: Path<String>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let rules = parts.catalogue.rules();
    let listing_it = |source| {
        let entitlements = rules.current_entitlements().filter(|entitlement| {
            let mut listed = entitlement.product_ids(source).into_iter();
            listed.any(|id| id.eq_ignore_ascii_case(&store_id))
        });
        entitlements.map(|it| it.name.as_str()).collect::<Vec<_>>()
    };

    let mut entitlements = listing_it(Source::Subscription);
    entitlements.extend(listing_it(Source::Product));
    entitlements.sort_unstable();
    entitlements.dedup();
    json(&ProductGives {
        listed: !entitlements.is_empty() || parts.purchases.lists_consumable(&store_id),
        entitlements,
    })
}
