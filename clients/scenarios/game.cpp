// A game that the scenarios steer: one JSON command a line in, and one JSON reply a line out.

#include <iostream>
#include <mutex>
#include <nlohmann/json.hpp>

#include "entitled/client.hpp"
#include "entitled/curl_transport.hpp"
#include "entitled/simulator_key_source.hpp"

namespace {

using nlohmann::json;

class Device final : public entitled::KeySource {
public:
    const std::shared_ptr<entitled::Transport> http = std::make_shared<entitled::CurlTransport>();

    void change(const json& settings) {
        const std::lock_guard lock(mutex_);
        settings_ = settings;
    }

    json get(const char* name) {
        const std::lock_guard lock(mutex_);
        return settings_.at(name);
    }

    void make_key(entitled::KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) override {
        const std::string behaviour = get(kind == entitled::KeyKind::purchase ? "purchase" : "collections");
        if (behaviour == "empty") {
            done("");
        } else if (behaviour == "throws") {
            throw std::runtime_error("nobody is signed in");
        } else if (behaviour != "hangs") {
            sources_.push_back(std::make_unique<entitled::SimulatorKeySource>(http, get("simulator"), get("account")));
            sources_.back()->make_key(kind, ticket, player_id, done);
        }
    }

private:
    std::mutex mutex_;
    json settings_ = json::object();
    std::vector<std::unique_ptr<KeySource>> sources_;
};

entitled::Options options_for(const std::shared_ptr<Device>& device) {
    const auto store = std::make_shared<entitled::FileStateStore>(device->get("folder").get<std::string>());
    entitled::Options options{device->get("service"), device, device->http, store, device->get("player")};
    options.clock = [device] {
        return std::chrono::system_clock::now() + std::chrono::seconds(device->get("clock").get<std::int64_t>());
    };
    if (device->get("token") != "") {
        options.player_token = [device] { return device->get("token").get<std::string>(); };
    }
    return options;
}

std::string name_of(entitled::Access access) {
    const std::array<const char*, 3> names = {"Unknown", "Entitled", "NotEntitled"};
    return names.at(static_cast<std::size_t>(access));
}

void obey(entitled::Client& client, const std::string& command) {
    if (command == "start") {
        client.start();
    } else if (command == "refresh") {
        client.refresh();
    } else if (command == "sign out") {
        client.sign_out();
    }
}

json report(entitled::Client& client, std::vector<std::string>& changes) {
    json report = {{"asking", client.is_asking()}, {"signed", client.signed_verdict()}};
    client.poll([&](const std::string& name, const entitled::Answer& answer) {
        changes.push_back(name + " " + name_of(answer.access));
    });
    report["changes"] = changes;
    for (const char* name : {"pro", "dlc"}) {
        const entitled::Answer answer = client.get(name);
        report[name] = {name_of(answer.access), answer.verdict ? answer.verdict->status : "", answer.problem};
    }
    return report;
}

}  // namespace

int main() {
    const auto device = std::make_shared<Device>();
    std::optional<entitled::Client> client;
    std::vector<std::string> changes;
    for (std::string line; std::getline(std::cin, line);) {
        device->change(json::parse(line));
        if (!client) {
            client.emplace(options_for(device));
        }
        obey(*client, device->get("do"));
        std::cout << report(*client, changes) << std::endl;
    }
}
