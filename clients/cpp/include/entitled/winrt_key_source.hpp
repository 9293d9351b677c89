#pragma once

// This has not been compiled against the real Windows SDK.

#include <shobjidl_core.h>
#include <winrt/Windows.Foundation.h>
#include <winrt/Windows.Services.Store.h>

#include "entitled/key_source.hpp"

namespace entitled {

class WinRtKeySource final : public KeySource {
public:
    /// A desktop app must give the Store its window. Call it on the UI thread.
    explicit WinRtKeySource(HWND window) {
        winrt::check_hresult(store_.as<IInitializeWithWindow>()->Initialize(window));
    }

    void make_key(KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) override {
        using winrt::Windows::Foundation::AsyncStatus;
        const auto wide_ticket = winrt::to_hstring(ticket);
        const auto wide_id = winrt::to_hstring(player_id);
        const auto making = kind == KeyKind::purchase ? store_.GetCustomerPurchaseIdAsync(wide_ticket, wide_id)
                                                      : store_.GetCustomerCollectionsIdAsync(wide_ticket, wide_id);
        making.Completed([done](const auto& made, AsyncStatus status) {
            done(status == AsyncStatus::Completed ? winrt::to_string(made.GetResults()) : "");
        });
    }

private:
    using StoreContext = winrt::Windows::Services::Store::StoreContext;

    StoreContext store_ = StoreContext::GetDefault();
};

}  // namespace entitled
