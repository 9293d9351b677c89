// What an HRESULT from making a key means.

#pragma once

#include <optional>
#include <string>

#include "entitled/kinds.hpp"

namespace entitled::detail {

struct Hint {
    Advice advice;
    std::string text;
    /// The Store has refused the ticket, so another one may work.
    bool refuses_ticket = false;
};

inline std::optional<Hint> hint_for_family(std::uint32_t facility, std::uint32_t code) {
    constexpr std::uint32_t of_windows = 0x8007;
    constexpr std::uint32_t of_http = 0x8019;
    if (facility == of_http) {
        const bool is_refusal = code >= 400 && code < 500 && code != 408 && code != 429;
        const Advice advice = is_refusal ? Advice::contact_support : Advice::try_later;
        return Hint{advice, "the Store has answered HTTP " + std::to_string(code), is_refusal};
    }
    // The errors of Windows' sockets and of its HTTP stacks.
    if (facility == of_windows && code >= 10000 && code < 13000) {
        return Hint{Advice::try_later, "the Store cannot be reached"};
    }
    return std::nullopt;
}

inline std::optional<Hint> hint_for(std::int32_t hresult) {
    const auto bits = static_cast<std::uint32_t>(hresult);
    switch (bits) {
        case 0x80070525:
            return Hint{Advice::sign_in_to_store, "nobody is signed in to the Microsoft Store"};
        case 0x803F6107:
            return Hint{Advice::contact_support, "this account has no licence for the game in this sandbox"};
        case 0x80073D54:
            return Hint{Advice::contact_support, "the app is not running from its package"};
        case 0x80070578:
            return Hint{Advice::contact_support, "the Store was given no valid window"};
        case 0x800701AB:
            return Hint{Advice::contact_support, "the process has no task queue, so the key source needs one"};
        case 0x80072F8F:
            return Hint{Advice::try_later, "no secure connection to the Store; the device's clock may be wrong"};
        case 0x89245301:
            return Hint{Advice::try_later, "the Store cannot be reached"};
        case 0x89245302:
            return Hint{Advice::try_later, "the Store has answered with an error"};
        default:
            return hint_for_family(bits >> 16U, bits & 0xFFFFU);
    }
}

}  // namespace entitled::detail
