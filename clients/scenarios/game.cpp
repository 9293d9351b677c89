// A game that the scenarios steer: one JSON command a line in, and one JSON reply a line out.

#include <iostream>
#include <mutex>
#include <nlohmann/json.hpp>
#include <thread>

#include "entitled/client.hpp"
#include "entitled/curl_transport.hpp"
#include "entitled/simulator_key_source.hpp"

#ifndef _WIN32
#include <dlfcn.h>
#include <netdb.h>

/// Takes the place of the system's, so that the look-up of one name never ends, and never leaves this process.
extern "C" int getaddrinfo(const char* name, const char* service, const addrinfo* hints, addrinfo** found) {
    if (name != nullptr && std::string(name) == "hangs.invalid") {
        std::fclose(std::fopen("looking up", "w"));
        std::this_thread::sleep_for(std::chrono::hours(1));
        return EAI_AGAIN;
    }
    return reinterpret_cast<decltype(&getaddrinfo)>(dlsym(RTLD_NEXT, "getaddrinfo"))(name, service, hints, found);
}
#endif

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

    void log(const std::string& error) {
        const std::lock_guard lock(mutex_);
        errors_.push_back(error);
    }

    std::vector<std::string> errors() {
        const std::lock_guard lock(mutex_);
        return errors_;
    }

    void make_key(entitled::KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) override {
        const std::string behaviour = get(kind == entitled::KeyKind::purchase ? "purchase" : "collections");
        if (behaviour == "empty") {
            done("");
        } else if (behaviour == "throws") {
#ifdef __cpp_exceptions
            throw std::runtime_error("it refused " + ticket);
#else
            entitled::report_failure("it refused " + ticket);
#endif
        } else if (behaviour.rfind("0x", 0) == 0) {
            entitled::report_failure("the platform refused",
                                     static_cast<std::int32_t>(std::stoul(behaviour, nullptr, 16)));
            done("");
        } else if (behaviour != "hangs") {
            sources_.push_back(std::make_unique<entitled::SimulatorKeySource>(http, get("simulator"), get("account")));
            sources_.back()->make_key(kind, ticket, player_id, done);
        }
    }

private:
    std::mutex mutex_;
    json settings_ = json::object();
    std::vector<std::string> errors_;
    std::vector<std::unique_ptr<KeySource>> sources_;
};

entitled::Options options_for(const std::shared_ptr<Device>& device) {
    const auto store =
        std::make_shared<entitled::FileStateStore>(std::filesystem::u8path(device->get("folder").get<std::string>()));
    const auto http =
        std::make_shared<entitled::CurlTransport>(entitled::CurlOptions{device->get("ca_file"), device->get("proxy")});
    entitled::Options options{device->get("service"), device, http, store, device->get("player")};
    options.service_id = device->get("service_id");
    options.on_error = [device](const std::string& error) { device->log(error); };
    options.clock = [device] {
        return std::chrono::system_clock::now() + std::chrono::seconds(device->get("clock").get<std::int64_t>());
    };
    if (device->get("token") != "") {
        options.player_token = [device] { return device->get("token").get<std::string>(); };
    }
    return options;
}

/// `names` are in the enum's order.
template <typename Kind>
std::string word(Kind kind, const std::vector<const char*>& names) {
    return names.at(static_cast<std::size_t>(kind));
}

std::string name_of(entitled::Access access) {
    return word(access, {"Unknown", "Entitled", "NotEntitled"});
}

json values_of(const entitled::Answer& answer) {
    const auto verdict = answer.verdict.value_or(entitled::Verdict());
    const auto status = verdict.status_kind;
    return {
        {"entitled", answer.is_entitled()},
        {"fresh", answer.is_fresh},
        {"advice",
         word(answer.advice, {"none", "offer", "mendpayment", "signintostore", "contactsupport", "trylater"})},
        {"source", word(answer.source(), {"other", "none", "subscription", "product", "grant"})},
        {"status", word(status, {"other", "active", "renewing", "ingrace", "onhold", "pending", "expired", "revoked",
                                 "claimed", "none"})},
        {"problem", word(answer.problem_kind,
                         {"other", "none", "noconnection", "invalidreply", "keyempty", "keyrejected",
                          "storeunavailable", "ratelimited", "unauthenticated", "wrongplayer", "unknownentitlement"})},
        {"cause", answer.cause},
        {"grant", verdict.grant_name},
        {"billing issue", verdict.billing_issue},
        {"paying twice", verdict.paying_twice},
    };
}

void obey(entitled::Client& client, const std::string& command) {
    if (command == "start") {
        client.start();
    } else if (command == "refresh") {
        client.refresh();
    } else if (command == "resume") {
        client.resume();
    } else if (command == "balances") {
        client.request_balances();
    } else if (command == "sign out") {
        client.sign_out();
    } else if (command == "stop") {
        const entitled::Client last = std::move(client);
    }
}

json report(entitled::Client& client, std::vector<std::string>& changes) {
    json report = {{"asking", client.is_asking()}, {"signed", client.signed_verdict()}};
    client.poll([&](const std::string& name, const entitled::Answer& answer) {
        changes.push_back(name + " " + name_of(answer.access));
    });
    report["changes"] = changes;
    report["customer"] = client.customer_id();
    report["diagnostics"] = client.diagnostics();
    report["keys"] = client.export_keys();
    const auto outcome = client.refresh_outcome();
    report["outcome"] = outcome ? word(*outcome, {"gained", "nothingnew", "postponed", "failed"}) : "";
    if (const auto balances = client.balances()) {
        report["balances"] = json::array({balances->quantities, balances->problem});
    }
    for (const std::string name : {"pro", "dlc", "por"}) {
        const entitled::Answer answer = client.get(name);
        report[name] = {name_of(answer.access), answer.verdict ? answer.verdict->status : "", answer.problem};
        report[name + " values"] = values_of(answer);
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
        json all = report(*client, changes);
        all["errors"] = device->errors();
        std::cout << all.dump(-1, ' ', /*ensure_ascii=*/true, json::error_handler_t::replace) << std::endl;
        // A running client can be moved.
        entitled::Client moved = std::move(*client);
        *client = std::move(moved);
    }
}
