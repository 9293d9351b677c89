//! Settings that are allowed, but will probably hurt. The start warns of them, and the doctor reports them.

use super::{Listed, MOST_PRODUCTS_PER_REQUEST, Settings, Staff};

/// The most products that can be listed without a warning. With this many, two replicas that each ask once a minute
/// stay under 100 requests per user in any 5 minutes.
const LARGEST_CATALOGUE: usize = 800;

impl Settings {
    /// Describes each listed entry that no purchase can match. Whoever has paid for such a product gets a no.
    pub fn mistakes(&self) -> Vec<String> {
        let mut mistakes = Vec::new();
        for Listed {
            setting, listing, ..
        } in self.listed()
        {
            if !listing.is_store_id() {
                mistakes.push(format!(
                    "{setting} lists {listing}, which no purchase will match. A Store ID has 12 characters, such as \
                     9NBLGGH52Q8X, and a SKU has 4. It is not the product ID that you chose in Partner Center"
                ));
            }
        }
        mistakes
    }

    /// Describes each setting that is allowed, but will probably cause trouble.
    pub fn doubts(&self) -> Vec<String> {
        let mut doubts = Vec::new();
        if self.rulebook().requests_for_products as usize * MOST_PRODUCTS_PER_REQUEST
            > LARGEST_CATALOGUE
        {
            doubts.push(format!(
                "over {LARGEST_CATALOGUE} products are listed, so a player who is checked often can reach the \
                 Store's limit per user. Raise cache.ttl in proportion"
            ));
        }
        let players = self.auth.players.as_ref();
        let staff = self.auth.staff.as_ref().map(Staff::sign_in);
        if let (Some(players), Some(staff)) = (players, staff)
            && (&players.issuer, &players.audience) == (&staff.issuer, &staff.audience)
        {
            doubts.push(
                "auth.staff has the issuer and audience of auth.players, so a player who can get one of its roles \
                 opens the console. Give staff an audience of their own"
                    .into(),
            );
        }
        doubts
    }
}
