#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "entitled/report_failure.hpp"

namespace entitled {

/// A purchase key shows subscriptions, and a collections key shows products.
enum class KeyKind : std::uint8_t { purchase, collections };

/// Turns a ticket into a Store ID key for whoever is signed in to the Store.
class KeySource {
public:
    /// Takes the key; or an empty string, after `report_failure`. It may be called on any thread, even after the client
    /// has gone.
    using Done = std::function<void(std::string key)>;

    virtual ~KeySource() = default;

    /// Called on the client's own thread. It starts the work, and must not wait for it.
    virtual void make_key(KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) = 0;
};

}  // namespace entitled
