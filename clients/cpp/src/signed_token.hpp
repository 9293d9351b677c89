// The signed verdicts. They are not verified here: their times only say when to get new ones.

#pragma once

#include <string_view>

#include "json.hpp"

namespace entitled::detail {

/// The part of a JWT between its dots.
inline std::string decode_payload(const std::string& token) {
    constexpr std::string_view digits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    std::string bytes;
    std::size_t bits = 0;
    unsigned bit_count = 0;
    for (const char letter : token.substr(token.find('.') + 1)) {
        const std::size_t digit = digits.find(letter);
        if (digit == std::string_view::npos) {
            break;
        }
        bits = (bits << 6U) | digit;
        bit_count += 6;
        if (bit_count >= 8) {
            bit_count -= 8;
            bytes += static_cast<char>((bits >> bit_count) & 0xFFU);
        }
    }
    return bytes;
}

struct SignedToken {
    std::string text;
    double expires_at = 0;
    double renew_at = 0;
    /// Whose they are, by the service's id.
    std::string customer;

    static SignedToken from(const std::string& text) {
        const Json claims = parse(decode_payload(text));
        const double expires_at = number(claims, "exp");
        const double lifetime = expires_at - number(claims, "iat");
        return {text, expires_at, expires_at - lifetime / 4, detail::text(claims, "sub")};
    }
};

/// Who the player is to the service.
struct Credentials {
    std::string customer_id;
    SignedToken token;
};

}  // namespace entitled::detail
