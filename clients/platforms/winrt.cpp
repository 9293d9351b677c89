// WinRtKeySource and the key program's shop on the real C++/WinRT headers. Wine has no Store, so these classes stand in
// for Windows' own.

#include "entitled/winrt_key_source.hpp"
// The others.
#include "../keys/shop.hpp"
#include "expect.hpp"

namespace {

namespace store = winrt::Windows::Services::Store;
using Making = winrt::Windows::Foundation::IAsyncOperation<winrt::hstring>;
using winrt::hstring;
using winrt::Windows::Foundation::IActivationFactory;
using winrt::Windows::Foundation::IAsyncOperation;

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

#define GIVES(method, value) \
    auto method() const {    \
        return value;        \
    }

/// How the dialog ends.
struct Dialog {
    store::StorePurchaseStatus status;
    winrt::hresult error;
} dialog;

struct PurchaseResult : winrt::implements<PurchaseResult, store::IStorePurchaseResult> {
    GIVES(Status, dialog.status)
    GIVES(ExtendedError, dialog.error)
};

struct Price : winrt::implements<Price, store::IStorePrice> {
    GIVES(FormattedPrice, hstring(L"Free"))
    GIVES(FormattedRecurrencePrice, hstring(L"4,99 \u20ac"))
    UNUSED(FormattedBasePrice)
    UNUSED(IsOnSale)
    UNUSED(SaleEndDate)
    UNUSED(CurrencyCode)
};

struct Terms : winrt::implements<Terms, store::IStoreSubscriptionInfo> {
    GIVES(BillingPeriod, 3U)
    GIVES(BillingPeriodUnit, store::StoreDurationUnit::Month)
    GIVES(HasTrialPeriod, true)
    GIVES(TrialPeriod, 1U)
    GIVES(TrialPeriodUnit, store::StoreDurationUnit::Week)
};

struct Sku : winrt::implements<Sku, store::IStoreSku> {
    GIVES(IsSubscription, true)
    GIVES(SubscriptionInfo, winrt::make<Terms>().as<store::StoreSubscriptionInfo>())
    GIVES(Price, winrt::make<::Price>().as<store::StorePrice>())
    UNUSED(StoreId)
    UNUSED(Language)
    UNUSED(Title)
    UNUSED(Description)
    UNUSED(IsTrial)
    UNUSED(CustomDeveloperData)
    UNUSED(Images)
    UNUSED(Videos)
    UNUSED(Availabilities)
    UNUSED(ExtendedJsonData)
    UNUSED(IsInUserCollection)
    UNUSED(BundledSkus)
    UNUSED(CollectionData)
    UNUSED(GetIsInstalledAsync)
    UNUSED(RequestPurchaseAsync)
};

struct Product : winrt::implements<Product, store::IStoreProduct> {
    GIVES(StoreId, hstring(L"9NSIMPRO0001"))
    GIVES(Title, hstring(L"Pro\tquarterly"))
    GIVES(Price, winrt::make<::Price>().as<store::StorePrice>())
    GIVES(Skus, winrt::single_threaded_vector(std::vector{winrt::make<Sku>().as<store::StoreSku>()}).GetView())
    UNUSED(Language)
    UNUSED(Description)
    UNUSED(ProductKind)
    UNUSED(HasDigitalDownload)
    UNUSED(Keywords)
    UNUSED(Images)
    UNUSED(Videos)
    UNUSED(IsInUserCollection)
    UNUSED(ExtendedJsonData)
    UNUSED(LinkUri)
    UNUSED(GetIsAnySkuInstalledAsync)
    UNUSED(RequestPurchaseAsync)
    UNUSED(InAppOfferToken)
};

struct Found : winrt::implements<Found, store::IStoreProductQueryResult> {
    GIVES(ExtendedError, winrt::hresult())

    auto Products() const {
        const auto products = winrt::single_threaded_map<hstring, store::StoreProduct>();
        products.Insert(L"9NSIMPRO0001", winrt::make<Product>().as<store::StoreProduct>());
        return products.GetView();
    }
};

/// Ends only once the calling thread has handled a message, as a dialog does.
struct Click {
    static inline std::coroutine_handle<> waiting;

    bool await_ready() const {
        return false;
    }

    void await_suspend(std::coroutine_handle<> coroutine) const {
        waiting = coroutine;
        SetTimer(nullptr, 0, 100, [](HWND, UINT, UINT_PTR timer, DWORD) {
            KillTimer(nullptr, timer);
            waiting.resume();
        });
    }

    void await_resume() const {}
};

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

    IAsyncOperation<store::StorePurchaseResult> RequestPurchaseAsync(hstring, auto&&...) {
        co_await Click();
        co_return winrt::make<PurchaseResult>().as<store::StorePurchaseResult>();
    }

    IAsyncOperation<store::StoreProductQueryResult> GetStoreProductsAsync(auto&&...) {
        co_return winrt::make<Found>().as<store::StoreProductQueryResult>();
    }

    UNUSED(User)
    UNUSED(OfflineLicensesChanged)
    UNUSED(GetAppLicenseAsync)
    UNUSED(GetStoreProductForCurrentAppAsync)
    UNUSED(GetAssociatedStoreProductsAsync)
    UNUSED(GetAssociatedStoreProductsWithPagingAsync)
    UNUSED(GetUserCollectionAsync)
    UNUSED(GetUserCollectionWithPagingAsync)
    UNUSED(ReportConsumableFulfillmentAsync)
    UNUSED(GetConsumableBalanceRemainingAsync)
    UNUSED(AcquireStoreLicenseForOptionalPackageAsync)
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

std::string end_of_dialog(store::StorePurchaseStatus status, std::uint32_t error = 0) {
    dialog = {status, static_cast<std::int32_t>(error)};
    try {
        return shop::buy(nullptr, L"9NSIMPRO0001");
    } catch (const winrt::hresult_error& thrown) {
        return entitled::detail::Failure::of("shop_failed", "failed", {"", thrown.code()}).cause;
    }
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

    using Status = store::StorePurchaseStatus;
    expect(end_of_dialog(Status::Succeeded), "bought");
    expect(end_of_dialog(Status::AlreadyPurchased), "already_owned");
    expect(end_of_dialog(Status::NotPurchased), "cancelled");
    expect(end_of_dialog(Status::NotPurchased, 0x803F6107), "0x803F6107");
    expect(end_of_dialog(Status::NetworkError), "failed");
    expect(shop::offers(nullptr, {L"9NSIMPRO0001"}), "9NSIMPRO0001\tPro quarterly\t4,99 \xe2\x82\xac\tP3M\tP1W\n");
    std::puts("passed");
}
