// The answers that the game sees. Any thread may read them.

#pragma once

#include <map>
#include <mutex>
#include <set>
#include <tuple>

#include "account.hpp"
#include "signed_token.hpp"

namespace entitled::detail {

struct TimedAnswer {
    Answer answer;
    /// When a yes runs out, and what to tell the player from then on.
    double stands_until = 0;
    Advice advice_afterwards = Advice::try_later;

    [[nodiscard]] bool is_yes_at(double now) const {
        return answer.is_entitled() && now < stands_until;
    }

    [[nodiscard]] Answer at(double now) const {
        Answer current = answer;
        if (answer.is_entitled() && !is_yes_at(now)) {
            current.access = Access::unknown;
            current.advice = advice_afterwards;
        }
        return current;
    }
};

using Answers = std::map<std::string, TimedAnswer>;
/// What the player has. A purchase or a mended payment adds to it.
using Holdings = std::set<std::string>;

inline bool has_more(const Holdings& now, const Holdings& before) {
    return !std::includes(before.begin(), before.end(), now.begin(), now.end());
}

/// All that the game can ask for.
struct View {
    Answers answers;
    Answer for_other_names;
    Credentials credentials;
    /// Those of the Store account that was seen last.
    Keys keys;
};

class ShownAnswers {
public:
    Answer get(const std::string& entitlement, double now) const {
        const std::lock_guard lock(mutex_);
        return answer_at(entitlement, now);
    }

    /// A first launch that fails learns no names, and whoever has asked for one must still hear what to tell the
    /// player.
    void watch(const std::string& entitlement) {
        const std::lock_guard lock(mutex_);
        if (told_.size() < most_watched && told_.count(entitlement) == 0) {
            told_[entitlement] = Answer();
        }
    }

    std::string token(double now) const {
        const std::lock_guard lock(mutex_);
        const SignedToken& signed_token = view_.credentials.token;
        return now < signed_token.expires_at ? signed_token.text : "";
    }

    View view() const {
        const std::lock_guard lock(mutex_);
        return view_;
    }

    Holdings holdings(double now) const {
        const std::lock_guard lock(mutex_);
        Holdings holdings;
        for (const auto& [name, timed] : view_.answers) {
            if (timed.is_yes_at(now)) {
                const std::string holding = name + " " + timed.answer.verdict->purchase_id;
                holdings.insert(holding);
                if (timed.answer.advice != Advice::mend_payment) {
                    holdings.insert(holding + " paid");
                }
            }
        }
        return holdings;
    }

    void show(View view) {
        const std::lock_guard lock(mutex_);
        if (is_closed_) {
            return;
        }
        view_ = std::move(view);
        next_look_at_ = 0;
        for (const auto& [name, timed] : view_.answers) {
            told_.try_emplace(name);
        }
    }

    /// A yes is shown at once. A no waits for the end of the round, since other keys may yet grant.
    void show_gains(const Answers& all, const Credentials& credentials, double now) {
        View with_gains = view();
        for (const auto& [name, timed] : all) {
            if (timed.is_yes_at(now) && !with_gains.answers[name].is_yes_at(now)) {
                with_gains.answers[name] = timed;
            }
        }
        with_gains.credentials = credentials;
        show(std::move(with_gains));
    }

    /// Gives only this answer from now on, whatever the client's thread still finds out.
    void close(const Answer& answer) {
        const std::lock_guard lock(mutex_);
        is_closed_ = true;
        view_ = {};
        view_.for_other_names = answer;
        next_look_at_ = 0;
    }

    /// The answers that have changed since the last call.
    std::map<std::string, Answer> take_changes(double now, double elapsed) {
        const std::lock_guard lock(mutex_);
        std::map<std::string, Answer> changed;
        if (elapsed < next_look_at_) {
            return changed;
        }
        // Time alone can end a yes.
        next_look_at_ = elapsed + 0.25;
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
    static constexpr std::size_t most_watched = 1000;

    using Summary = std::tuple<Access, Advice, std::string, std::string, std::optional<std::int64_t>, bool, bool>;

    /// Listeners hear of a change in this.
    static Summary summary(const Answer& answer) {
        const Verdict verdict = answer.verdict.value_or(Verdict());
        return {answer.access,      answer.advice,      answer.problem,      verdict.status,
                verdict.period_end, verdict.will_renew, verdict.paying_twice};
    }

    Answer answer_at(const std::string& entitlement, double now) const {
        const auto found = view_.answers.find(entitlement);
        return found == view_.answers.end() ? view_.for_other_names : found->second.at(now);
    }

    mutable std::mutex mutex_;
    View view_;
    bool is_closed_ = false;
    /// What the listener has last heard of each entitlement that was ever shown or asked for.
    std::map<std::string, std::optional<Answer>> told_;
    double next_look_at_ = 0;
};

}  // namespace entitled::detail
