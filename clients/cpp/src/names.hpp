// The service's words as values.

#pragma once

#include <algorithm>
#include <initializer_list>
#include <string_view>

#include "entitled/kinds.hpp"

namespace entitled::detail {

using Names = std::initializer_list<std::string_view>;

inline bool is_one_of(std::string_view name, Names names) {
    return std::find(names.begin(), names.end(), name) != names.end();
}

/// `names` are in the enum's order, from the one after `other`.
template <typename Kind>
Kind kind_named(std::string_view name, Names names) {
    const auto* found = std::find(names.begin(), names.end(), name);
    return found == names.end() ? Kind::other : static_cast<Kind>(found - names.begin() + 1);
}

inline StatusKind status_named(std::string_view name) {
    return kind_named<StatusKind>(
        name, {"active", "renewing", "in_grace", "on_hold", "pending", "expired", "revoked", "claimed", "none"});
}

inline SourceKind source_named(std::string_view name) {
    return kind_named<SourceKind>(name, {"", "subscription", "product", "grant"});
}

inline ProblemKind problem_named(std::string_view name) {
    return kind_named<ProblemKind>(
        name, {"", "no_connection", "invalid_reply", "key_empty", "key_rejected", "store_unavailable", "rate_limited",
               "unauthenticated", "wrong_player", "unknown_entitlement"});
}

}  // namespace entitled::detail
