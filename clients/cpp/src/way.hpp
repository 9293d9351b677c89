// What the two ways of asking have in common.

#pragma once

#include "key_maker.hpp"
#include "player_state.hpp"

namespace entitled::detail {

struct WayParts {
    Service& service;
    KeyMaker& maker;
    PlayerState& state;
    /// Saves what a reply has brought, and shows each yes.
    std::function<void()> keep;
};

class Way {
public:
    virtual ~Way() = default;

    /// One round. Gives what was found out about the Store account that is signed in now.
    virtual Reply ask(Occasion occasion) = 0;
};

}  // namespace entitled::detail
