// Keeps a busy button within the Store's limit of about 100 queries per account in 5 minutes.

#pragma once

#include <algorithm>

namespace entitled::detail {

class Allowance {
public:
    /// A few at once, and then one in each `gap` seconds.
    explicit Allowance(double gap) : gap_(gap) {}

    bool try_take(double elapsed) {
        if (paid_until_ - elapsed > (at_once - 1) * gap_) {
            return false;
        }
        paid_until_ = std::max(paid_until_, elapsed) + gap_;
        return true;
    }

private:
    static constexpr int at_once = 5;

    double gap_;
    double paid_until_ = 0;
};

}  // namespace entitled::detail
