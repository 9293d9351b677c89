#pragma once

#include "entitled/transport.hpp"

namespace entitled {

/// xCurl has neither of these: it goes by the system's settings.
struct CurlOptions {
    /// A PEM file of the authorities to trust, in place of the system's.
    std::string ca_file{};
    /// Such as "http://proxy.example:3128". By default curl goes by the variable https_proxy.
    std::string proxy{};
};

/// On libcurl, or with ENTITLED_XCURL on the GDK's xCurl. For that, make it after XGameRuntimeInitialize.
class CurlTransport final : public Transport {
public:
    CurlTransport();
    explicit CurlTransport(CurlOptions options);

    Response send(const Request& request, const std::atomic<bool>& cancelled) override;

private:
    CurlOptions options_;
};

}  // namespace entitled
