// What an HRESULT from making a key means.

#pragma once

#include <optional>

#include "entitled/kinds.hpp"

namespace entitled::detail {

struct Hint {
    Advice advice;
    const char* text;
};

inline std::optional<Hint> hint_for(std::int32_t hresult) {
    switch (static_cast<std::uint32_t>(hresult)) {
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
        case 0x80072EE7:
        case 0x80072EFD:
        case 0x89245301:
            return Hint{Advice::try_later, "the Store cannot be reached"};
        case 0x89245302:
            return Hint{Advice::try_later, "the Store has answered with an error"};
        default:
            return std::nullopt;
    }
}

}  // namespace entitled::detail
