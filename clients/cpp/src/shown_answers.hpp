// The answers that the game sees. Any thread may read them.

#pragma once

#include <map>
#include <mutex>
#include <tuple>
#include <vector>

#include "entitled/answer.hpp"
#include "signed_token.hpp"

namespace entitled::detail {

struct TimedAnswer {
    Answer answer;
    double stands_until = 0;

    [[nodiscard]] Access access_at(double now) const {
        const bool has_run_out = answer.access == Access::entitled && now >= stands_until;
        return has_run_out ? Access::unknown : answer.access;
    }
};

using Answers = std::map<std::string, TimedAnswer>;

class ShownAnswers {
public:
    Answer get(const std::string& entitlement, double now) const {
        const std::lock_guard lock(mutex_);
        return answer_at(entitlement, now);
    }

    std::string token(double now) const {
        const std::lock_guard lock(mutex_);
        return now < token_.expires_at ? token_.text : "";
    }

    void show(Answers all, std::string general_problem, SignedToken token) {
        const std::lock_guard lock(mutex_);
        answers_ = std::move(all);
        problem_ = std::move(general_problem);
        token_ = std::move(token);
        note_change();
    }

    /// A yes is shown at once. A no waits for the end of the round, since other keys may yet grant.
    void show_gains(const Answers& all, SignedToken token, double now) {
        const std::lock_guard lock(mutex_);
        for (const auto& [name, timed] : all) {
            if (timed.access_at(now) == Access::entitled && answer_at(name, now).access != Access::entitled) {
                answers_[name] = timed;
            }
        }
        token_ = std::move(token);
        note_change();
    }

    /// The answers that have changed since the last call.
    std::map<std::string, Answer> take_changes(double now) {
        const std::lock_guard lock(mutex_);
        std::map<std::string, Answer> changed;
        if (now < next_look_at_) {
            return changed;
        }
        // Time alone can end a yes.
        next_look_at_ = now + 0.25;
        for (auto& [name, told] : told_) {
            const Answer answer = answer_at(name, now);
            if (!told || summary(*told) != summary(answer)) {
                told = answer;
                changed[name] = answer;
            }
        }
        return changed;
    }

private:
    using Summary = std::tuple<Access, std::string, std::string, std::optional<std::int64_t>, bool>;

    /// Listeners hear of a change in this.
    static Summary summary(const Answer& answer) {
        const Verdict verdict = answer.verdict.value_or(Verdict());
        return {answer.access, answer.problem, verdict.status, verdict.period_end, verdict.will_renew};
    }

    Answer answer_at(const std::string& entitlement, double now) const {
        const auto found = answers_.find(entitlement);
        if (found == answers_.end()) {
            return {Access::unknown, std::nullopt, problem_};
        }
        Answer answer = found->second.answer;
        answer.access = found->second.access_at(now);
        return answer;
    }

    void note_change() {
        next_look_at_ = 0;
        for (const auto& [name, timed] : answers_) {
            told_.try_emplace(name);
        }
    }

    mutable std::mutex mutex_;
    Answers answers_;
    std::string problem_;
    SignedToken token_;
    /// What the listener has last heard of each entitlement that was ever shown.
    std::map<std::string, std::optional<Answer>> told_;
    double next_look_at_ = 0;
};

}  // namespace entitled::detail
