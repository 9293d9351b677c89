//! Settings that are allowed, but will probably hurt. The start warns of them, and the doctor reports them.

use super::{MOST_PRODUCTS_PER_REQUEST, Secret, Settings};
use crate::text;
use crate::verdict::Listing;

/// Two replicas that each ask once a minute then stay under 100 requests per user in any 5 minutes.
const LARGEST_CATALOGUE: usize = 800;

impl Settings {
    /// Entries that no purchase can match, so that whoever has paid for them gets a no.
    pub fn mistakes(&self) -> Vec<String> {
        let mut lists = vec![(
            "consumables.products".to_owned(),
            &self.consumables.products,
        )];
        for (name, table) in &self.entitlements {
            lists.push((
                format!("entitlements.{}.subscriptions", name.0),
                &table.subscriptions,
            ));
            lists.push((format!("entitlements.{}.products", name.0), &table.products));
        }
        let mut mistakes = Vec::new();
        for (setting, listings) in lists {
            for listing in listings.iter().filter(|listing| !is_store_id(listing)) {
                mistakes.push(format!(
                    "{setting} lists {listing}, which no purchase will match. A Store ID has 12 characters, such as \
                     9NBLGGH52Q8X, and a SKU has 4. It is not the product ID that you chose in Partner Center"
                ));
            }
        }
        mistakes
    }

    pub fn doubts(&self) -> Vec<String> {
        let mut doubts = Vec::new();
        if self.requests_for_products() as usize * MOST_PRODUCTS_PER_REQUEST > LARGEST_CATALOGUE {
            doubts.push(format!(
                "over {LARGEST_CATALOGUE} products are listed, so a player who is checked often can reach the \
                 Store's limit per user. Raise cache.ttl in proportion"
            ));
        }
        let players = self.auth.players.as_ref();
        let secret = players.and_then(|players| players.hs256_secret.as_ref());
        for (setting, value) in [
            (
                "auth.players.hs256_secret",
                secret.map_or("", Secret::expose),
            ),
            ("server.data_dir", &self.server.data_dir.to_string_lossy()),
            ("tokens.issuer", &self.tokens.issuer),
            ("tokens.audience", &self.tokens.audience),
        ] {
            if text::unquote(value) != value {
                doubts.push(format!(
                    "{setting} is in quotes, and they count as part of it"
                ));
            }
        }
        doubts
    }
}

fn is_store_id(listing: &Listing) -> bool {
    let id = &listing.product_id;
    let is_word =
        id.contains(['A', 'E', 'I', 'O', 'U']) && !id.starts_with(|c: char| c.is_ascii_digit());
    id.len() == 12 && !is_word && listing.sku_id.as_ref().is_none_or(|sku| sku.len() == 4)
}
