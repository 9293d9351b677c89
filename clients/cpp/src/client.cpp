#include "entitled/client.hpp"

#include <stdexcept>

#include "worker.hpp"

namespace entitled {
namespace {

bool is_safe(const std::string& address) {
    const auto starts_with = [&](const char* prefix) { return address.rfind(prefix, 0) == 0; };
    // Before an @, anything can look like this machine.
    const bool has_user = address.find('@') != std::string::npos;
    const bool is_local =
        starts_with("http://127.0.0.1:") || starts_with("http://localhost:") || starts_with("http://[::1]:");
    return starts_with("https://") || (is_local && !has_user);
}

Options completed(Options options) {
    if (!is_safe(options.address)) {
        throw std::invalid_argument("address: expected https://, or http:// and a port on this machine");
    }
    if (!options.keys || !options.transport || !options.store || !options.clock) {
        throw std::invalid_argument("keys, transport, store and clock are required");
    }
    if (options.player_token && options.player_id.empty()) {
        throw std::invalid_argument("player_token needs a player_id, or players would share their answers");
    }
    if (options.player_id.empty()) {
        options.player_id = "player";
    }
    options.address.erase(options.address.find_last_not_of('/') + 1);
    return options;
}

}  // namespace

Client::Client(Options options) : worker_(std::make_unique<detail::Worker>(completed(std::move(options)))) {}

Client::~Client() = default;

void Client::start() {
    worker_->start();
}

Answer Client::get(const std::string& entitlement) const noexcept {
    return worker_->shown().get(entitlement, worker_->now());
}

void Client::poll(const Listener& listener) {
    for (const auto& [entitlement, answer] : worker_->shown().take_changes(worker_->now())) {
        listener(entitlement, answer);
    }
}

void Client::refresh() noexcept {
    worker_->refresh();
}

bool Client::is_asking() const noexcept {
    return worker_->is_asking();
}

std::string Client::signed_verdict() const {
    return worker_->shown().token(worker_->now());
}

void Client::sign_out() {
    worker_->sign_out();
}

}  // namespace entitled
