// When to ask next, from the replies of one round. Times are the clock's elapsed seconds.

#pragma once

#include <cmath>
#include <random>

#include "allowance.hpp"
#include "reply.hpp"
#include "service_clock.hpp"
#include "signed_token.hpp"

namespace entitled::detail {

enum class Occasion : std::uint8_t {
    routine,
    /// Makes new keys, and skips the service's cache.
    refresh,
    /// Only skips the cache.
    follow_up,
};

class Schedule {
public:
    std::optional<Occasion> take_due(bool is_refresh_wanted, bool is_hurried, double elapsed) {
        if (is_refresh_wanted && elapsed >= not_before_ && refreshes_.try_take(elapsed)) {
            refreshed_at_ = elapsed;
            follow_up_until_ = elapsed + follow_up_for;
            return Occasion::refresh;
        }
        if (elapsed < (is_hurried ? soonest_at_ : next_at_)) {
            return std::nullopt;
        }
        return follow_up_until_ > 0 ? Occasion::follow_up : Occasion::routine;
    }

    void note(const Reply& reply) {
        // Refused keys are replaced within the round.
        const auto codes = reply.problems();
        has_failed_ = has_failed_ || !std::all_of(codes.begin(), codes.end(), is_refusal);
        retry_after_ = std::max(retry_after_, std::min(reply.retry_after, longest_retry_after));
        for (const auto& [name, verdict] : reply.verdicts) {
            const auto at = parse_json_date(text(verdict, "recheck_at"));
            if (!at) {
                continue;
            }
            // The jitter must not outlast a yes that may have been extended.
            const auto until = read_verdict(verdict).entitled_until;
            const double room = until ? static_cast<double>(*until - *at) : never;
            const double jitter = std::clamp(room / 2, shortest_wait, widest_jitter);
            recheck_at_ = std::min(recheck_at_, static_cast<double>(*at) + jitter * chance());
        }
    }

    void end_round(const Reply& last, Occasion occasion, bool has_gained, const SignedToken& token,
                   ServiceClock& clock) {
        const double now = clock.now();
        const double elapsed = clock.elapsed();
        double wait = recheck_at_ < never ? recheck_at_ - now : usual_wait;
        if (token.renew_at > now) {
            wait = std::min(wait, token.renew_at - now);
        }
        if (has_gained || elapsed >= follow_up_until_) {
            // What a refresh has gained may be only a part of the purchase, so it is followed up once.
            follow_up_until_ = occasion == Occasion::refresh ? elapsed + shortest_follow_up : 0;
        }
        if (follow_up_until_ > 0) {
            const double gap = std::max(shortest_follow_up, (elapsed - refreshed_at_) / 2);
            wait = std::min({wait, gap, follow_up_until_ - elapsed});
        }
        failed_rounds_ = has_failed_ || !last.problems().empty() ? failed_rounds_ + 1 : 0;
        if (failed_rounds_ > 0) {
            const double back_off = std::min(shortest_wait * std::pow(2, failed_rounds_ - 1), longest_back_off);
            wait = std::min(wait, with_jitter(back_off));
        }
        not_before_ = elapsed + retry_after_;
        soonest_at_ = elapsed + with_jitter(std::max(retry_after_, shortest_wait));
        next_at_ = std::max(elapsed + wait, soonest_at_);

        has_failed_ = false;
        retry_after_ = 0;
        recheck_at_ = never;
    }

private:
    static constexpr double never = std::numeric_limits<double>::max();
    static constexpr double shortest_wait = 5;
    static constexpr double longest_back_off = 15 * 60;
    static constexpr double longest_retry_after = 60 * 60;
    static constexpr double usual_wait = 60 * 60;
    /// Nearly all periods end at the same second.
    static constexpr double widest_jitter = 5 * 60;
    /// The Store can take a while to list a purchase.
    static constexpr double shortest_follow_up = 20;
    static constexpr double follow_up_for = 10 * 60;

    /// From 0 to 1.
    double chance() {
        return std::uniform_real_distribution<>()(random_);
    }

    double with_jitter(double wait) {
        return wait * (1 + chance() / 2);
    }

    std::mt19937 random_{std::random_device()()};
    int failed_rounds_ = 0;
    bool has_failed_ = false;
    double retry_after_ = 0;
    double recheck_at_ = never;
    double next_at_ = 0;
    /// The soonest that the next round may come, if it is hurried.
    double soonest_at_ = 0;
    /// Until when the service has asked to be left alone. A refresh waits for that too.
    double not_before_ = 0;
    Allowance refreshes_{/*gap=*/20};
    double refreshed_at_ = 0;
    double follow_up_until_ = 0;
};

}  // namespace entitled::detail
