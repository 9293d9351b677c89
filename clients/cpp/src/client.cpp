#include "entitled/client.hpp"

#include <stdexcept>

#include "diagnostics.hpp"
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

/// Null if there is none.
const char* mistake_in(const Options& options) {
    if (!is_safe(options.address)) {
        return "address: expected https://, or http:// and a port on this machine";
    }
    if (!options.keys || !options.transport || !options.store || !options.clock) {
        return "keys, transport, store and clock are required";
    }
    if (options.player_token && options.player_id.empty()) {
        return "player_token needs a player_id, or players would share their answers";
    }
    return nullptr;
}

Options completed(Options options) {
    if (options.player_id.empty()) {
        options.player_id = "player";
    }
    if (options.service_id.empty()) {
        options.service_id = options.address;
    }
    for (std::string* address : {&options.address, &options.service_id}) {
        address->erase(address->find_last_not_of('/') + 1);
    }
    return options;
}

}  // namespace

Client::Client(Options options) {
    if (const char* mistake = mistake_in(options)) {
#ifdef __cpp_exceptions
        throw std::invalid_argument(mistake);
#else
        refusal_ = detail::Log(options).report(detail::Failure::of("invalid_options", mistake)).unknown();
        return;
#endif
    }
    worker_ = std::make_unique<detail::Worker>(completed(std::move(options)));
}

Client::~Client() = default;
Client::Client(Client&& other) noexcept = default;
Client& Client::operator=(Client&& other) noexcept = default;

void Client::start() {
    if (worker_) {
        worker_->start();
    }
}

Answer Client::get(const std::string& entitlement) const noexcept {
    if (!worker_) {
        return refusal_;
    }
    worker_->shown.watch(entitlement);
    return worker_->shown.get(entitlement, worker_->clock().now());
}

void Client::poll(const Listener& listener) {
    if (!worker_) {
        return;
    }
    const auto changes = worker_->shown.take_changes(worker_->clock().now(), worker_->clock().elapsed());
    for (const auto& [entitlement, answer] : changes) {
        listener(entitlement, answer);
    }
}

void Client::refresh() noexcept {
    if (worker_) {
        worker_->wishes.want_refresh(worker_->shown.holdings(worker_->clock().now()));
    }
}

void Client::resume() noexcept {
    if (worker_) {
        worker_->wishes.note_resume();
    }
}

std::optional<RefreshOutcome> Client::refresh_outcome() const noexcept {
    return worker_ ? worker_->wishes.outcome(worker_->is_stopped()) : RefreshOutcome::failed;
}

void Client::request_balances() noexcept {
    if (worker_) {
        worker_->wishes.want_balances();
    }
}

std::optional<Balances> Client::balances() const {
    if (!worker_ || worker_->is_stopped()) {
        return Balances{{}, detail::stopped().problem, detail::stopped().cause};
    }
    return worker_->wishes.balances();
}

bool Client::is_asking() const noexcept {
    return worker_ && worker_->wishes.is_asking() && !worker_->is_stopped();
}

std::string Client::signed_verdict() const {
    return worker_ ? worker_->shown.token(worker_->clock().now()) : "";
}

std::string Client::customer_id() const {
    return worker_ ? worker_->shown.view().credentials.customer_id : "";
}

std::string Client::diagnostics() const {
    return worker_ ? detail::diagnostics_of(*worker_) : refusal_.cause;
}

std::string Client::export_keys() const {
    const detail::Keys keys = worker_ ? worker_->shown.view().keys : detail::Keys();
    const auto line = [](const std::string& key) { return key.empty() ? "" : key + "\n"; };
    return line(keys.purchase) + line(keys.collections);
}

void Client::sign_out() {
    if (worker_) {
        worker_->sign_out();
    }
}

}  // namespace entitled
