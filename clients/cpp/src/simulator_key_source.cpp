#include "entitled/simulator_key_source.hpp"

#include <algorithm>

#include "json.hpp"

namespace entitled {

SimulatorKeySource::SimulatorKeySource(std::shared_ptr<Transport> transport, std::string address, std::string account)
    : transport_(std::move(transport)), address_(std::move(address)), account_(std::move(account)) {}

// Destroying `requests_` then waits for them.
SimulatorKeySource::~SimulatorKeySource() {
    cancelled_ = true;
}

void SimulatorKeySource::make_key(KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) {
    const auto has_ended = [](const std::future<void>& request) {
        return request.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
    };
    requests_.erase(std::remove_if(requests_.begin(), requests_.end(), has_ended), requests_.end());

    const char* path =
        kind == KeyKind::purchase ? "/purchase/v7.0/users/me/keys" : "/collections/v7.0/beneficiaries/me/keys";
    const std::string body = detail::write({{"serviceTicket", ticket}, {"publisherUserId", player_id}});
    const Request request{"POST", address_ + path, "XBL3.0 x=" + account_, body};
    requests_.push_back(std::async(std::launch::async, [this, request, done] {
        const Response response = transport_->send(request, cancelled_);
        const std::string key = detail::text(detail::parse(response.body), "key");
        if (key.empty() && response.status != 0) {
            report_failure("the simulator answered HTTP " + std::to_string(response.status) + " for the account " +
                           account_);
        }
        done(key);
    }));
}

}  // namespace entitled
