#pragma once

// C++/WinRT itself needs exceptions.

#include <shobjidl.h>
#include <winrt/Windows.ApplicationModel.Store.h>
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
        const bool is_purchase = kind == KeyKind::purchase;
        const auto wide_ticket = winrt::to_hstring(ticket);
        const auto wide_id = winrt::to_hstring(player_id);
        const auto ask_store_context = [&] {
            return is_purchase ? store_.GetCustomerPurchaseIdAsync(wide_ticket, wide_id)
                               : store_.GetCustomerCollectionsIdAsync(wide_ticket, wide_id);
        };
        const auto ask_current_app = [is_purchase, wide_ticket, wide_id] {
            return is_purchase ? CurrentApp::GetCustomerPurchaseIdAsync(wide_ticket, wide_id)
                               : CurrentApp::GetCustomerCollectionsIdAsync(wide_ticket, wide_id);
        };
        // StoreContext can give an empty key with no error. The older API then works, or says why not.
        const auto fall_back_if_empty = [ask_current_app, done](std::string key) {
            if (key.empty()) {
                start("CurrentApp", ask_current_app, done, done);
            } else {
                done(std::move(key));
            }
        };
        start("StoreContext", ask_store_context, fall_back_if_empty, done);
    }

private:
    using CurrentApp = winrt::Windows::ApplicationModel::Store::CurrentApp;
    using Making = winrt::Windows::Foundation::IAsyncOperation<winrt::hstring>;
    using StoreContext = winrt::Windows::Services::Store::StoreContext;

    static void start(const char* api, const std::function<Making()>& ask, const Done& made, const Done& failed) {
        const auto fail = [api, failed](const winrt::hresult_error& error) {
            report_failure(std::string(api) + ": " + winrt::to_string(error.message()), error.code());
            failed("");
        };
        const auto finish = [made, fail](const Making& making, winrt::Windows::Foundation::AsyncStatus) {
            try {
                made(winrt::to_string(making.GetResults()));
            } catch (const winrt::hresult_error& error) {
                fail(error);
            }
        };
        try {
            ask().Completed(finish);
        } catch (const winrt::hresult_error& error) {
            fail(error);
        }
    }

    StoreContext store_ = StoreContext::GetDefault();
};

}  // namespace entitled
