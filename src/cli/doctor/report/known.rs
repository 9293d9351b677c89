//! The fields and states that Microsoft's documentation and library name.

const FIELDS: &str = "items continuationToken code data details innererror message source \
    id productId skuId recurrenceState autoRenew startTime lastModified expirationTime expirationTimeWithGrace isTrial \
    beneficiary market cancellationDate \
    itemId status acquiredDate startDate endDate modifiedDate tags quantity transactionId productKind productType \
    skuType trialData isInTrialPeriod trialTimeRemaining recurrenceData recurrenceId ownershipType acquisitionType \
    satisfiedByProductIds sharingSource localTicketReference purchaser identityType identityValue campaignId \
    devOfferId fulfillmentData inAppOfferToken orderId orderLineItemId purchasedCountry legacyOfferInstanceId \
    legacyProductId productFamily";

const KINDS: &str = "Application Game Durable Consumable UnmanagedConsumable Pass";
const ERROR_CODES: &str = "Unauthorized BadRequest AuthenticationFailure AuthenticationTokenInvalid \
    PartnerAadTicketRequired InconsistentClientId InvalidParameter InvalidRequestBody";

/// The fields that hold one of a set of words.
const ENUMS: [(&str, &str); 10] = [
    (
        "recurrenceState",
        "None Active InDunning Inactive Canceled Failed",
    ),
    ("status", "Active Expired Revoked Banned Suspended"),
    ("productKind", KINDS),
    ("productType", KINDS),
    ("skuType", "Trial Full Rental"),
    ("acquisitionType", "Single Recurring Conditional"),
    ("ownershipType", "OwnedByBeneficiary"),
    ("sharingSource", "None"),
    ("identityType", "pub b2b"),
    ("code", ERROR_CODES),
];

fn has(words: &str, word: &str) -> bool {
    words
        .split_whitespace()
        .any(|known| known.eq_ignore_ascii_case(word))
}

fn states_of(field: &str) -> Option<&'static str> {
    let found = ENUMS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(field));
    found.map(|(_, states)| *states)
}

pub fn is_field(name: &str) -> bool {
    has(FIELDS, name)
}

pub fn is_enum(field: &str) -> bool {
    states_of(field).is_some()
}

pub fn is_state(field: &str, value: &str) -> bool {
    // Ignore separators, as the service does when it reads a state.
    let word = value.replace([' ', '_', '-'], "");
    states_of(field).is_some_and(|states| has(states, &word))
}

pub fn is_unknown_state(field: &str, value: &str) -> bool {
    states_of(field).is_some_and(|states| !has(states, value))
}
