// With `entitled demo` running: entitled-example [ACCOUNT [SERVICE SIMULATOR]]

#include <iostream>
#include <thread>

#include "entitled/client.hpp"
#include "entitled/curl_transport.hpp"
#include "entitled/simulator_key_source.hpp"

namespace {

std::string message(entitled::Advice advice, const entitled::Client& client) {
    switch (advice) {
        case entitled::Advice::offer:
            return "Get Pro!\n";
        case entitled::Advice::mend_payment:
            return "Please check your payment method.\n";
        case entitled::Advice::sign_in_to_store:
            return "Please sign in to the Microsoft Store.\n";
        case entitled::Advice::contact_support:
            return "Please send this to our support:\n" + client.diagnostics();
        case entitled::Advice::try_later:
            return "We could not check your purchases just now.\n";
        default:
            return "";
    }
}

}  // namespace

int main(int count, char** arguments) {
    const std::string account = count > 1 ? arguments[1] : "active";
    const std::string service = count > 3 ? arguments[2] : "http://127.0.0.1:8080";
    const std::string simulator = count > 3 ? arguments[3] : "http://127.0.0.1:8081";

    auto http = std::make_shared<entitled::CurlTransport>();
    auto keys = std::make_shared<entitled::SimulatorKeySource>(http, simulator, account);
    auto store = std::make_shared<entitled::FileStateStore>("saves");
    entitled::Options options{service, keys, http, store, account};
    options.on_error = [](const std::string& error) { std::cerr << error << '\n'; };
    entitled::Client client(options);
    client.start();
    std::cout << (client.get("pro").is_entitled() ? "At launch: unlocked\n" : "At launch: locked\n");

    // A game would not wait, but call client.poll in each frame.
    while (client.is_asking()) {
        std::this_thread::sleep_for(std::chrono::milliseconds(16));
    }
    const entitled::Answer pro = client.get("pro");
    std::cout << (pro.is_entitled() ? "After asking: unlocked\n" : "After asking: locked\n");
    std::cout << message(pro.advice, client);
}
