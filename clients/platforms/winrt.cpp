// WinRtKeySource on the real C++/WinRT headers. Wine has no Store, so these two classes stand in for Windows' own.

#include "entitled/winrt_key_source.hpp"
// The others.
#include "expect.hpp"

namespace {

namespace store = winrt::Windows::Services::Store;
using Making = winrt::Windows::Foundation::IAsyncOperation<winrt::hstring>;
using winrt::hstring;
using winrt::Windows::Foundation::IActivationFactory;

/// How one of the two APIs ends.
struct Api {
    hstring key;
    winrt::hresult error;

    Making make(hstring kind) const {
        co_await winrt::resume_background();
        winrt::check_hresult(error);
        co_return key.empty() ? key : kind + key;
    }
} store_context, current_app;

/// Stands for the result of any method that must not be called.
struct Refusal {
    template <typename Result>
    operator Result() const {
        throw winrt::hresult_not_implemented();
    }
};

#define UNUSED(method)          \
    Refusal method(auto&&...) { \
        return {};              \
    }

struct Context : winrt::implements<Context, store::IStoreContext, IInitializeWithWindow> {
    HRESULT __stdcall Initialize(HWND) override {
        return S_OK;
    }

    Making GetCustomerPurchaseIdAsync(const hstring&, const hstring&) {
        return store_context.make(L"purchase");
    }

    Making GetCustomerCollectionsIdAsync(const hstring&, const hstring&) {
        return store_context.make(L"collections");
    }

    UNUSED(User)
    UNUSED(OfflineLicensesChanged)
    UNUSED(GetAppLicenseAsync)
    UNUSED(GetStoreProductForCurrentAppAsync)
    UNUSED(GetStoreProductsAsync)
    UNUSED(GetAssociatedStoreProductsAsync)
    UNUSED(GetAssociatedStoreProductsWithPagingAsync)
    UNUSED(GetUserCollectionAsync)
    UNUSED(GetUserCollectionWithPagingAsync)
    UNUSED(ReportConsumableFulfillmentAsync)
    UNUSED(GetConsumableBalanceRemainingAsync)
    UNUSED(AcquireStoreLicenseForOptionalPackageAsync)
    UNUSED(RequestPurchaseAsync)
    UNUSED(GetAppAndOptionalStorePackageUpdatesAsync)
    UNUSED(RequestDownloadStorePackageUpdatesAsync)
    UNUSED(RequestDownloadAndInstallStorePackageUpdatesAsync)
    UNUSED(RequestDownloadAndInstallStorePackagesAsync)
};

struct Statics : winrt::implements<Statics, IActivationFactory, store::IStoreContextStatics,
                                   winrt::Windows::ApplicationModel::Store::ICurrentApp2Statics> {
    store::StoreContext GetDefault() {
        return winrt::make<Context>().as<store::StoreContext>();
    }

    Making GetCustomerPurchaseIdAsync(const hstring&, const hstring&) {
        return current_app.make(L"purchase");
    }

    Making GetCustomerCollectionsIdAsync(const hstring&, const hstring&) {
        return current_app.make(L"collections");
    }

    winrt::Windows::Foundation::IInspectable ActivateInstance() {
        throw winrt::hresult_not_implemented();
    }

    UNUSED(GetForUser)
};

std::int32_t __stdcall activate(void* /*name*/, const winrt::guid& wanted, void** factory) noexcept {
    return winrt::make<Statics>().as(wanted, factory);
}

}  // namespace

int main() {
    using entitled::KeyKind;
    winrt_activation_handler = activate;
    entitled::WinRtKeySource source(nullptr);

    store_context.key = L" key of StoreContext";
    current_app.key = L" key of CurrentApp";
    expect(key_from(source, KeyKind::purchase).get(), "purchase key of StoreContext");
    store_context.key = L"";
    expect(key_from(source, KeyKind::collections).get(), "collections key of CurrentApp");
    current_app.error = static_cast<std::int32_t>(0x80070525);
    const std::string cause = key_from(source, KeyKind::purchase).get();
    expect(cause, "CurrentApp");
    expect(cause, "0x80070525: nobody is signed in");
    store_context.error = static_cast<std::int32_t>(0x803F6107);
    expect(key_from(source, KeyKind::purchase).get(), "0x803F6107");
    std::puts("passed");
}
