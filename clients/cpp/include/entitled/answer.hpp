#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace entitled {

enum class Access : std::uint8_t {
    /// It could not be found out. This is not a no.
    unknown,
    entitled,
    not_entitled,
};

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
};

/// What is known of one entitlement. Decide on `access`.
struct Answer {
    Access access = Access::unknown;
    /// The last that the service gave, for display.
    std::optional<Verdict> verdict;
    /// Why the latest attempt did not decide it, such as "key_empty". Empty if it did.
    std::string problem;
};

}  // namespace entitled
