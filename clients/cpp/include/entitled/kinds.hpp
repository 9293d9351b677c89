#pragma once

#include <cstdint>

namespace entitled {

enum class Access : std::uint8_t {
    /// It could not be found out. This is not a no.
    unknown,
    entitled,
    not_entitled,
};

/// What to tell the player.
enum class Advice : std::uint8_t {
    none,
    /// Offer the purchase, with "Restore purchases" beside it.
    offer,
    /// A payment has failed. Do not offer to buy again.
    mend_payment,
    sign_in_to_store,
    /// Only you can help. Show them the client's diagnostics.
    contact_support,
    /// It could not be checked. Never say that they do not own it, and delete nothing.
    try_later,
};

/// In this and the next two, `other` is a value that has no name here, such as one that a later service has added.
enum class StatusKind : std::uint8_t {
    other,
    active,
    renewing,
    in_grace,
    on_hold,
    pending,
    expired,
    revoked,
    claimed,
    none
};

enum class SourceKind : std::uint8_t { other, none, subscription, product, grant };

enum class ProblemKind : std::uint8_t {
    other,
    none,
    no_connection,
    /// Something else than the service answered, such as a captive portal.
    invalid_reply,
    /// The platform made no key.
    key_empty,
    key_rejected,
    store_unavailable,
    rate_limited,
    unauthenticated,
    /// Your sign-in's token is another player's.
    wrong_player,
    unknown_entitlement,
};

enum class RefreshOutcome : std::uint8_t {
    /// The player has something that they did not have before.
    gained,
    /// The Store lists nothing new. The client goes on asking for ten minutes.
    nothing_new,
    /// It must wait, for the service or for the Store's limit, and then runs by itself.
    postponed,
    /// It could not be found out. The answers say why, and the client tries again.
    failed,
};

}  // namespace entitled
