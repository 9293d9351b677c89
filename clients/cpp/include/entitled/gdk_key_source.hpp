#pragma once

// The GDK's headers need Windows' types, and do not include them.
#ifdef _WIN32
#pragma push_macro("NOMINMAX")
#undef NOMINMAX
#define NOMINMAX
#include <windows.h>
#pragma pop_macro("NOMINMAX")
#endif

#include <XStore.h>

#include <memory>

#include "entitled/key_source.hpp"

namespace entitled {

/// Without a `queue`, the keys arrive on the process's task queue. The handles must outlive the client.
class GdkKeySource final : public KeySource {
public:
    /// Makes a Store context for each key. Give the user on Xbox, and null on PC.
    static std::shared_ptr<GdkKeySource> for_user(XUserHandle user, XTaskQueueHandle queue = nullptr) {
        auto source = std::make_shared<GdkKeySource>(nullptr, queue);
        source->user_ = user;
        return source;
    }

    /// Uses the game's own context. On a console a suspend ends that, so prefer `for_user`.
    explicit GdkKeySource(XStoreContextHandle store, XTaskQueueHandle queue = nullptr)
        : lent_store_(store), queue_(queue) {}

    void make_key(KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) override {
        auto call = std::make_unique<Call>(kind, std::move(done));
        if (lent_store_ == nullptr) {
            const HRESULT made = XStoreCreateContext(user_, &call->own_store);
            if (FAILED(made)) {
                return call->fail("XStoreCreateContext failed", made);
            }
        }
        const XStoreContextHandle store = lent_store_ == nullptr ? call->own_store : lent_store_;
        const auto begin = kind == KeyKind::purchase ? XStoreGetUserPurchaseIdAsync : XStoreGetUserCollectionsIdAsync;
        // Once it has begun, the callback owns it.
        Call* running = call.release();
        running->block.queue = queue_;
        running->block.context = running;
        running->block.callback = finish;
        const HRESULT begun = begin(store, ticket.c_str(), player_id.c_str(), &running->block);
        if (FAILED(begun)) {
            std::unique_ptr<Call>(running)->fail("the GDK did not start to make it", begun);
        }
    }

private:
    struct Call {
        XAsyncBlock block{};
        XStoreContextHandle own_store = nullptr;
        KeyKind kind;
        Done done;

        Call(KeyKind wanted, Done then) : kind(wanted), done(std::move(then)) {}

        ~Call() {
            if (own_store != nullptr) {
                XStoreCloseContextHandle(own_store);
            }
        }

        void fail(const char* cause, HRESULT result) const {
            report_failure(cause, static_cast<std::int32_t>(result));
            done("");
        }
    };

    static void CALLBACK finish(XAsyncBlock* block) {
        const std::unique_ptr<Call> call(static_cast<Call*>(block->context));
        const bool is_purchase = call->kind == KeyKind::purchase;
        const auto get_size = is_purchase ? XStoreGetUserPurchaseIdResultSize : XStoreGetUserCollectionsIdResultSize;
        const auto get_key = is_purchase ? XStoreGetUserPurchaseIdResult : XStoreGetUserCollectionsIdResult;
        size_t size = 0;
        HRESULT result = get_size(block, &size);
        std::string key(size, '\0');
        if (SUCCEEDED(result)) {
            result = get_key(block, size, key.data());
        }
        if (FAILED(result)) {
            return call->fail("the GDK made none", result);
        }
        // The size counts a closing zero.
        call->done(key.c_str());
    }

    XStoreContextHandle lent_store_;
    XTaskQueueHandle queue_;
    XUserHandle user_ = nullptr;
};

}  // namespace entitled
