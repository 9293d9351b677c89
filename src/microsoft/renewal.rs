//! Renewing a Store ID key before it expires.

use serde_json::json;

use super::fields::Item;
use super::{Api, Failure, Store};
use crate::domain::store_key::{KeyKind, StoreKey};

impl Store {
    /// Renews a key at the configured host. The key's own `refreshUri` is never used, since the request carries our
    /// token.
    pub async fn renew(&self, old: &StoreKey) -> Result<StoreKey, Failure> {
        let host = match old.kind {
            KeyKind::Purchase => &self.settings.purchase_url,
            KeyKind::Collections => &self.settings.collections_url,
        };
        let url = host.join(["v6.0", "b2b", "keys", "renew"]);
        let request = |http: &reqwest::Client, token: &super::Token| {
            http.post(url.clone())
                .json(&json!({ "serviceTicket": token.expose(), "key": old.expose() }))
        };
        let reply = self.transport.call(self.call(Api::Renew), request).await?;
        let renewed = reply.value().and_then(|body| {
            let key = Item(&body)
                .text("key")
                .or(body.as_str())
                .unwrap_or_default();
            let new = StoreKey::check(key, &self.settings.client_id, self.clock.now()).ok();
            let new = new.filter(|new| new.kind == old.kind && new.expires_at > old.expires_at);
            new.ok_or_else(|| {
                reply.invalid("it holds no key of the same kind and app that lasts longer")
            })
        });
        renewed.inspect_err(|failure| self.transport.report(Api::Renew, failure))
    }
}
