#pragma once

#include <functional>
#include <memory>
#include <string>

#include "entitled/answer.hpp"
#include "entitled/options.hpp"

namespace entitled {

namespace detail {
class Worker;
}

/// Knows what one player is entitled to, and keeps that up to date on a thread of its own.
///
/// Call `start`, `poll` and `sign_out` on one thread, such as the game loop's. The rest may be called on any.
class Client {
public:
    using Listener = std::function<void(const std::string& entitlement, const Answer& answer)>;

    /// Throws std::invalid_argument if a required option is missing, or the address is not HTTPS.
    explicit Client(Options options);
    /// Stops asking. What is saved stays.
    ~Client();

    /// Loads the saved answers, and then asks the service in the background.
    void start();

    /// Never waits for the network or the disk.
    [[nodiscard]] Answer get(const std::string& entitlement) const noexcept;

    /// Gives the listener each answer that has changed since the last call. It is cheap enough for every frame.
    void poll(const Listener& listener);

    /// For after a purchase, and for "Restore purchases". It returns at once, and is tried again later if it fails.
    void refresh() noexcept;

    /// Whether the client is waiting for the service, as for a spinner.
    [[nodiscard]] bool is_asking() const noexcept;

    /// The verdicts, signed for your servers. Empty when checking by key, or once they have expired.
    [[nodiscard]] std::string signed_verdict() const;

    /// Stops, and removes all that is saved of the player. The next player needs a new client.
    /// Throws what the store throws.
    void sign_out();

private:
    std::unique_ptr<detail::Worker> worker_;
};

}  // namespace entitled
