#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include "entitled/key_source.hpp"
#include "entitled/state_store.hpp"
#include "entitled/transport.hpp"

namespace entitled {

/// The first four are required. The functions may be called on the client's own thread.
struct Options {
    std::string address;
    std::shared_ptr<KeySource> keys;
    std::shared_ptr<Transport> transport;
    std::shared_ptr<StateStore> store;

    /// Your id for the player, under which their state is saved. Required with a token.
    std::string player_id{};
    /// Gives a current token of your own sign-in, without waiting. Without it, the client checks by key.
    std::function<std::string()> player_token{};
    /// How long a yes with no end stands without word from the service.
    std::chrono::seconds offline_limit = std::chrono::hours(30 * 24);
    /// The device's clock, for tests to replace.
    std::function<std::chrono::system_clock::time_point()> clock = std::chrono::system_clock::now;
    /// Hears of every failure with its cause. Write it to your log. It must not throw.
    std::function<void(const std::string& message)> on_error{};
    /// Whose answers are saved; by default the address. If the service moves, set it to the old one.
    std::string service_id{};
};

}  // namespace entitled
