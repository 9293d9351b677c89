//! What format 3 kept of the entitlements: a line for each thing that gave one, such as `pro by product 9NBLGGH52Q8X`.

use crate::domain::verdict::Catalogue;

/// `own`, plus everything that the lines in `grounds` gave. With this as the old catalogue, even the first start after
/// an upgrade notices if somebody would lose access.
pub fn added_to(own: &Catalogue, grounds: &str) -> Catalogue {
    let mut catalogue = own.clone();
    for line in grounds.lines() {
        match Vec::from_iter(line.split(' '))[..] {
            ["app", "and", "sandbox", realm] if realm != own.deployment.realm().to_string() => {
                catalogue.deployment.app = "of the release before".into();
            }
            [name, "by", ref ground @ ..] => {
                let name = own.current_name(name).cloned().unwrap_or(name.into());
                let definition = catalogue.entitlements.entry(name).or_default();
                match ground {
                    ["subscription", listing] => definition.subscriptions.extend(listing.parse()),
                    ["product", listing] => definition.products.extend(listing.parse()),
                    _ => definition.product_trials = true,
                }
            }
            _ => {}
        }
    }
    catalogue
}
