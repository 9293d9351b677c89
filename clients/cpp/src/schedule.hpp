// When to ask next, from the replies of one round. Times are in seconds.

#pragma once

#include <cmath>
#include <random>

#include "reply.hpp"
#include "signed_token.hpp"

namespace entitled::detail {

enum class Occasion : std::uint8_t { routine, refresh };

class Schedule {
public:
    [[nodiscard]] double next_at() const {
        return next_at_;
    }

    /// Until when the service has asked to be left alone. A refresh waits for that too.
    [[nodiscard]] double not_before() const {
        return not_before_;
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

    void end_round(const Reply& last, Occasion occasion, const SignedToken& token, double now) {
        double next = recheck_at_ < never ? recheck_at_ : now + usual_wait;
        if (token.renew_at > now) {
            next = std::min(next, token.renew_at);
        }
        if (occasion == Occasion::refresh) {
            next = std::min(next, now + follow_up);
        }
        failed_rounds_ = has_failed_ || !last.problems().empty() ? failed_rounds_ + 1 : 0;
        if (failed_rounds_ > 0) {
            const double back_off = std::min(shortest_wait * std::pow(2, failed_rounds_ - 1), longest_back_off);
            next = std::min(next, now + with_jitter(back_off));
        }
        not_before_ = now + retry_after_;
        next_at_ = std::max(next, now + with_jitter(std::max(retry_after_, shortest_wait)));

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
    /// The Store can take a moment to list a purchase.
    static constexpr double follow_up = 20;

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
    double not_before_ = 0;
};

}  // namespace entitled::detail
