#pragma once

// This has not been compiled against the real GDK.

#include <XStore.h>

#include <memory>

#include "entitled/key_source.hpp"

namespace entitled {

class GdkKeySource final : public KeySource {
public:
    /// Make the context with the user on Xbox, and with null on PC. It must outlive the client.
    explicit GdkKeySource(XStoreContextHandle store) : store_(store) {}

    void make_key(KeyKind kind, const std::string& ticket, const std::string& player_id, Done done) override {
        // The callback owns it from here on.
        auto* call = new Call{{}, kind, std::move(done)};
        call->block.context = call;
        call->block.callback = finish;
        const auto begin = kind == KeyKind::purchase ? XStoreGetUserPurchaseIdAsync : XStoreGetUserCollectionsIdAsync;
        if (FAILED(begin(store_, ticket.c_str(), player_id.c_str(), &call->block))) {
            std::unique_ptr<Call>(call)->done("");
        }
    }

private:
    struct Call {
        XAsyncBlock block;
        KeyKind kind;
        Done done;
    };

    static void CALLBACK finish(XAsyncBlock* block) {
        const std::unique_ptr<Call> call(static_cast<Call*>(block->context));
        const bool is_purchase = call->kind == KeyKind::purchase;
        const auto get_size = is_purchase ? XStoreGetUserPurchaseIdResultSize : XStoreGetUserCollectionsIdResultSize;
        const auto get_key = is_purchase ? XStoreGetUserPurchaseIdResult : XStoreGetUserCollectionsIdResult;
        size_t size = 0;
        const bool has_key = SUCCEEDED(get_size(block, &size));
        std::string key(size, '\0');
        // The size counts a closing zero.
        call->done(has_key && SUCCEEDED(get_key(block, size, key.data())) ? key.c_str() : "");
    }

    XStoreContextHandle store_;
};

}  // namespace entitled
