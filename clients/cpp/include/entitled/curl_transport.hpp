#pragma once

#include "entitled/transport.hpp"

namespace entitled {

class CurlTransport final : public Transport {
public:
    CurlTransport();

    Response send(const Request& request, const std::atomic<bool>& cancelled) override;
};

}  // namespace entitled
