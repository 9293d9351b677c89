// With `entitled demo` running: entitled-example [ACCOUNT [SERVICE SIMULATOR]]

#include <iostream>
#include <thread>

#include "entitled/client.hpp"
#include "entitled/curl_transport.hpp"
#include "entitled/simulator_key_source.hpp"

namespace {

const char* name_of(entitled::Access access) {
    switch (access) {
        case entitled::Access::entitled:
            return "Entitled";
        case entitled::Access::not_entitled:
            return "NotEntitled";
        default:
            return "Unknown";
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
    entitled::Client client({service, keys, http, store, account});
    client.start();
    std::cout << "At launch: " << name_of(client.get("pro").access) << '\n';

    // A game would not wait, but call client.poll in each frame.
    while (client.is_asking()) {
        std::this_thread::sleep_for(std::chrono::milliseconds(16));
    }
    const entitled::Answer pro = client.get("pro");
    const std::string why = pro.problem.empty() && pro.verdict ? pro.verdict->status : pro.problem;
    std::cout << "After asking: " << name_of(pro.access) << " (" << why << ")\n";
}
