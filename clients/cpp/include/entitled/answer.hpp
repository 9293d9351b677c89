#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "entitled/kinds.hpp"

namespace entitled {

/// A definite yes or no from the service. Times are seconds since 1970.
struct Verdict {
    bool entitled = false;
    /// Such as "active" or "on_hold". Later releases may add more.
    std::string status;
    /// Absent for a no, and for a yes with no known end.
    std::optional<std::int64_t> entitled_until;
    /// The date to show as "renews on".
    std::optional<std::int64_t> period_end;
    bool will_renew = false;
    bool trial = false;
    /// The service could not confirm this yes with the Store.
    bool stale = false;
    std::string product_id;
    std::string purchase_id;
    StatusKind status_kind = StatusKind::other;
    SourceKind source = SourceKind::none;
    /// The name of the grant that decided, such as "stripe". Empty if no named grant did.
    std::string grant_name{};
    /// A payment has failed for a subscription behind this entitlement, whatever decided.
    bool billing_issue = false;
    /// Two or more plans behind this entitlement will each renew. Tell the player to cancel the old one.
    bool paying_twice = false;
};

/// What is known of one entitlement.
struct Answer {
    Access access = Access::unknown;
    /// The last that the service gave, for display.
    std::optional<Verdict> verdict;
    /// Why the latest attempt did not decide it, such as "key_empty". Empty if it did.
    std::string problem;
    ProblemKind problem_kind = ProblemKind::none;
    /// The problem in English, for a log: the HRESULT, the network's error or the request's id.
    std::string cause{};
    Advice advice = Advice::none;
    /// Whether the service gave the verdict to this client. If not, it is from the saved file.
    bool is_fresh = false;

    /// Whether to let the player in. False is not always a no: see `access`.
    [[nodiscard]] bool is_entitled() const noexcept {
        return access == Access::entitled;
    }

    /// What the verdict rests on.
    [[nodiscard]] SourceKind source() const noexcept {
        return verdict ? verdict->source : SourceKind::none;
    }
};

/// The consumables that the player has bought and not yet spent.
struct Balances {
    /// By Store ID. One that is missing is not known, which is not the same as zero.
    std::map<std::string, std::int64_t> quantities;
    /// Why there are none, as in an answer.
    std::string problem;
    std::string cause;
};

}  // namespace entitled
