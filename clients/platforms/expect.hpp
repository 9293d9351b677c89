// What a key source gives, as one text to compare.

#pragma once

#include <cstdio>
#include <cstdlib>
#include <future>

#include "../cpp/src/failure.hpp"
#include "entitled/key_source.hpp"

/// The key; or why there is none, as the client would log it.
inline std::future<std::string> key_from(entitled::KeySource& source, entitled::KeyKind kind) {
    const auto outcome = std::make_shared<std::promise<std::string>>();
    source.make_key(kind, "ticket", "player", [outcome](const std::string& key) {
        const auto reported = entitled::detail::take_reported();
        outcome->set_value(reported ? entitled::detail::Failure::of("key_empty", "none", *reported).cause : key);
    });
    return outcome->get_future();
}

inline void expect(const std::string& found, const std::string& part) {
    if (found.find(part) == std::string::npos) {
        std::printf("expected \"%s\" in \"%s\"\n", part.c_str(), found.c_str());
        std::exit(1);
    }
}
