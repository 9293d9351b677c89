// Notices when the game's sign-in begins to give another player's tokens.

#pragma once

#include <algorithm>

#include "signed_token.hpp"

namespace entitled::detail {

class Identity {
public:
    explicit Identity(std::string player_id) : player_id_(std::move(player_id)) {}

    /// Asked before sending, since a link would give this PC's purchases to the other player.
    bool owns_token(const std::string& token, const SignedToken& saved) {
        const Json claims = parse(decode_payload(token));
        if (claims.empty()) {
            // The service will refuse it.
            return true;
        }
        const auto is_the_id = [&](const Json& claim) { return as_id(claim) == player_id_; };
        const bool names_the_player = std::any_of(claims.begin(), claims.end(), is_the_id);
        tokens_name_the_player_ = tokens_name_the_player_ || names_the_player || saved.customer == player_id_;
        return (names_the_player || !tokens_name_the_player_) &&
               is_first_or_same(subject_, as_id(member(claims, "sub")));
    }

    bool owns_answer(const SignedToken& token, const SignedToken& saved) {
        if (saved.customer == player_id_) {
            customer_ = player_id_;
        }
        return is_first_or_same(customer_, token.customer);
    }

private:
    static std::string as_id(const Json& claim) {
        if (claim.is_number()) {
            return write(claim);
        }
        return claim.is_string() ? claim.get<std::string>() : "";
    }

    static bool is_first_or_same(std::string& first, const std::string& id) {
        if (first.empty()) {
            first = id;
        }
        return id.empty() || id == first;
    }

    std::string player_id_;
    bool tokens_name_the_player_ = false;
    /// The game's id for the player need not be in the token. Then the first token and answer say who it is.
    std::string subject_;
    std::string customer_;
};

}  // namespace entitled::detail
