// GdkKeySource against a stand-in for the GDK, which suspends and has no task queue of its own.

// First, as a game may have it.
#include "entitled/gdk_key_source.hpp"
// The others.
#include <cstring>

#include "expect.hpp"

struct XUser {};
struct XTaskQueueObject {};
struct XStoreContext {
    XUserHandle user;
    int made_after_suspends;
};

namespace {

int suspends = 0;
int open_contexts = 0;
XAsyncBlock* waiting = nullptr;
std::string key;
HRESULT outcome = 0;

HRESULT begin(const char* kind, XStoreContextHandle store, const char* ticket, const char* user_id,
              XAsyncBlock* block) {
    if (block->queue == nullptr) {
        return static_cast<HRESULT>(0x800701AB);
    }
    if (store->made_after_suspends != suspends) {
        return static_cast<HRESULT>(0x80070006);
    }
    key = std::string(kind) + " key from " + ticket + " for " + user_id +
          (store->user == nullptr ? " on PC" : " on Xbox");
    waiting = block;
    return 0;
}

std::string dispatched(std::future<std::string> made) {
    if (XAsyncBlock* block = std::exchange(waiting, nullptr)) {
        block->callback(block);
    }
    return made.get() + ".";
}

}  // namespace

HRESULT XStoreCreateContext(XUserHandle user, XStoreContextHandle* made) noexcept {
    ++open_contexts;
    *made = new XStoreContext{user, suspends};
    return 0;
}

void XStoreCloseContextHandle(XStoreContextHandle store) noexcept {
    --open_contexts;
    delete store;
}

HRESULT XStoreGetUserPurchaseIdAsync(XStoreContextHandle store, const char* ticket, const char* id,
                                     XAsyncBlock* block) noexcept {
    return begin("purchase", store, ticket, id, block);
}

HRESULT XStoreGetUserCollectionsIdAsync(XStoreContextHandle store, const char* ticket, const char* id,
                                        XAsyncBlock* block) noexcept {
    return begin("collections", store, ticket, id, block);
}

HRESULT XStoreGetUserPurchaseIdResultSize(XAsyncBlock*, size_t* size) noexcept {
    *size = key.size() + 1;
    return outcome;
}

HRESULT XStoreGetUserPurchaseIdResult(XAsyncBlock*, size_t size, char* result) noexcept {
    std::memcpy(result, key.c_str(), size);
    return 0;
}

HRESULT XStoreGetUserCollectionsIdResultSize(XAsyncBlock* block, size_t* size) noexcept {
    return XStoreGetUserPurchaseIdResultSize(block, size);
}

HRESULT XStoreGetUserCollectionsIdResult(XAsyncBlock* block, size_t size, char* result) noexcept {
    return XStoreGetUserPurchaseIdResult(block, size, result);
}

int main() {
    using entitled::GdkKeySource;
    using entitled::KeyKind;
    XUser user;
    XTaskQueueObject queue;
    XStoreContext games_own{nullptr, suspends};
    GdkKeySource lent(&games_own, &queue);
    const auto source = GdkKeySource::for_user(&user, &queue);

    expect(dispatched(key_from(lent, KeyKind::purchase)), "purchase key from ticket for player on PC.");
    ++suspends;
    expect(dispatched(key_from(lent, KeyKind::purchase)), "0x80070006");
    expect(dispatched(key_from(*source, KeyKind::collections)), "collections key from ticket for player on Xbox.");
    expect(dispatched(key_from(*GdkKeySource::for_user(nullptr), KeyKind::purchase)), "has no task queue");
    outcome = static_cast<HRESULT>(0x803F6107);
    expect(dispatched(key_from(*source, KeyKind::purchase)), "0x803F6107: this account has no licence");
    expect("open: " + std::to_string(open_contexts), "open: 0");
    std::puts("passed");
}
