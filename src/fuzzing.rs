//! Entry points through which `fuzz/run` fuzzes this crate's own parsers. No other build has this module.

use crate::domain::events::Refund;
use crate::domain::store_key::StoreKey;
use crate::domain::time::{DAY, Time};
use crate::microsoft::{Message, parse_date, parse_time_span};

pub fn key(bytes: &[u8]) {
    use base64::Engine;
    // Try the bytes as they are, and as the claims of a well-formed JWT, which mutation alone would rarely reach.
    let parts = [br#"{"alg":"RS256"}"#, bytes, &[0; 256]]
        .map(|part| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(part));
    for text in [String::from_utf8_lossy(bytes).into_owned(), parts.join(".")] {
        if let Ok(key) = StoreKey::check(&text, "app", Time::from_seconds(0)) {
            assert!(key.expires_at > Time::from_seconds(0) && key.client_id == "app");
        }
    }
}

pub fn date(bytes: &[u8]) {
    if let Some(date) = parse_date(&String::from_utf8_lossy(bytes)) {
        assert_eq!(parse_date(&date.to_string()), Some(date));
        assert!(date - DAY <= date && date <= date + DAY);
    }
}

pub fn time_span(bytes: &[u8]) {
    if let Some(seconds) = parse_time_span(&String::from_utf8_lossy(bytes)) {
        assert!(Time::NEVER + std::time::Duration::from_secs(seconds) == Time::NEVER);
    }
}

pub fn queue(bytes: &[u8]) {
    use base64::Engine;
    let listed = Message::parse_list(bytes).unwrap_or_default();
    let bare = Refund::parse(&base64::prelude::BASE64_STANDARD.encode(bytes));
    for refund in listed.iter().filter_map(Message::refund).chain(bare) {
        // PostgreSQL refuses a NUL.
        assert!(
            refund
                .purchase_ids()
                .iter()
                .chain([&refund.refund_id])
                .all(|id| !id.is_empty() && !id.contains('\0'))
        );
    }
}
