#pragma once

#include <future>
#include <memory>
#include <vector>

#include "entitled/key_source.hpp"
#include "entitled/transport.hpp"

namespace entitled {

/// Keys for an account of the simulated Store, to develop without a real one.
class SimulatorKeySource final : public KeySource {
public:
    SimulatorKeySource(std::shared_ptr<Transport> transport, std::string address, std::string account);
    ~SimulatorKeySource() override;

    void make_key(KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) override;

private:
    std::shared_ptr<Transport> transport_;
    std::string address_;
    std::string account_;
    std::atomic<bool> cancelled_{false};
    std::vector<std::future<void>> requests_;
};

}  // namespace entitled
