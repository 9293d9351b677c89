// A problem, with its cause and what the player can do about it.

#pragma once

#include <array>
#include <cstdio>

#include "entitled/answer.hpp"
#include "guard.hpp"
#include "hint.hpp"
#include "names.hpp"

namespace entitled::detail {

/// One line, without the keys, tickets and tokens that someone else's message may quote.
inline std::string fit_for_a_log(const std::string& message) {
    constexpr std::size_t longest_word = 80;
    constexpr std::size_t longest_line = 600;
    const char* letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.=+-";
    std::string line;
    for (std::size_t at = 0; at < message.size() && line.size() < longest_line;) {
        const std::string word = message.substr(at, message.find_first_not_of(letters, at) - at);
        if (word.empty()) {
            const bool is_control = static_cast<unsigned char>(message[at]) < ' ';
            line += is_control ? ' ' : message[at];
        } else {
            const bool is_secret = word.size() >= longest_word || word.find("eyJ") != std::string::npos;
            line += is_secret ? "<removed>" : word;
        }
        at += std::max<std::size_t>(word.size(), 1);
    }
    return line;
}

struct Failure {
    /// Empty if nothing has failed.
    std::string problem;
    std::string cause;
    Advice advice = Advice::none;
    /// The Store has refused the ticket, so another one may work.
    bool refuses_ticket = false;

    explicit operator bool() const {
        return !problem.empty();
    }

    static Failure of(const std::string& problem, const std::string& cause, std::optional<Advice> advice = {}) {
        return {problem, fit_for_a_log(cause), advice.value_or(usual_advice(problem))};
    }

    /// `what` could not be done, since the game's or the platform's code has failed.
    static Failure of(const std::string& problem, const std::string& what, const Reported& reported) {
        const std::string cause = what + ": " + reported.cause;
        if (reported.hresult == 0) {
            return of(problem, cause);
        }
        std::array<char, 16> code{};
        std::snprintf(code.data(), code.size(), " (0x%08X", static_cast<unsigned>(reported.hresult));
        const auto hint = hint_for(reported.hresult);
        if (!hint) {
            return of(problem, cause + code.data() + ")");
        }
        Failure explained = of(problem, cause + code.data() + ": " + hint->text + ")", hint->advice);
        explained.refuses_ticket = hint->refuses_ticket;
        return explained;
    }

    /// An answer that says only this.
    [[nodiscard]] Answer unknown() const {
        return {Access::unknown, std::nullopt, problem, problem_named(problem), cause, advice};
    }

private:
    static Advice usual_advice(const std::string& problem) {
        if (problem == "key_empty") {
            return Advice::sign_in_to_store;
        }
        // What only the studio can mend.
        const bool is_mistake = is_one_of(problem, {"unknown_entitlement", "key_wrong_app", "key_malformed",
                                                    "forbidden", "wrong_player", "invalid_options"});
        return is_mistake ? Advice::contact_support : Advice::try_later;
    }
};

}  // namespace entitled::detail
