#pragma once

#include <functional>
#include <memory>
#include <optional>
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

    /// Throws std::invalid_argument if a required option is missing, or the address is not HTTPS. Without
    /// exceptions, it tells `on_error`, and every answer has the problem "invalid_options".
    explicit Client(Options options);
    /// Stops asking. What is saved stays, so it waits for a save that is under way.
    ~Client();
    /// The client that was moved from knows nothing, and does nothing.
    Client(Client&& other) noexcept;
    Client& operator=(Client&& other) noexcept;

    /// Loads the saved answers, and then asks the service in the background.
    void start();

    /// Never waits for the network or the disk. `poll` tells of this name from then on, even if the service never
    /// gives it.
    [[nodiscard]] Answer get(const std::string& entitlement) const noexcept;

    /// Gives the listener each answer that has changed since the last call. It is cheap enough for every frame.
    void poll(const Listener& listener);

    /// For after a purchase, and for "Restore purchases". It returns at once, and is tried again later if it fails.
    void refresh() noexcept;

    /// Says that the game has resumed, or that the network is back. The client then asks within seconds.
    void resume() noexcept;

    /// What the latest refresh has brought. Absent before the first, and while the client is asking.
    [[nodiscard]] std::optional<RefreshOutcome> refresh_outcome() const noexcept;

    /// Has the Store asked for the player's consumables. It needs a sign-in, and returns at once.
    void request_balances() noexcept;

    /// Absent until the latest request for them has ended.
    [[nodiscard]] std::optional<Balances> balances() const;

    /// Whether the client is waiting for the service, as for a spinner.
    [[nodiscard]] bool is_asking() const noexcept;

    /// The verdicts, signed for your servers. Empty until the service has given them, and once they have expired.
    [[nodiscard]] std::string signed_verdict() const;

    /// The service's id for the player. Without a sign-in it is their guest's, and empty until they have bought
    /// something.
    [[nodiscard]] std::string customer_id() const;

    /// A text for a support ticket: the answers, and the latest failures. It has no key or token.
    [[nodiscard]] std::string diagnostics() const;

    /// The Store account's keys, one a line, for `entitled doctor`. Whoever has them can use the account's purchases,
    /// so never post them. Empty if none has been made.
    [[nodiscard]] std::string export_keys() const;

    /// Stops, and removes all that is saved of the player. The next player needs a new client.
    /// Throws what the store throws.
    void sign_out();

private:
    std::unique_ptr<detail::Worker> worker_;
    /// The answer to everything, when there is no worker.
    Answer refusal_;
};

}  // namespace entitled
