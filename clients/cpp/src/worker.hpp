// The client's thread: it waits until a round is due, runs it, saves and shows the answers.

#pragma once

#include "by_key.hpp"
#include "by_player.hpp"
#include "saves.hpp"
#include "wishes.hpp"

namespace entitled::detail {

class Worker {
public:
    const Options options;
    Log log{options};
    ShownAnswers shown;
    Wishes wishes;

    explicit Worker(Options given) : options(std::move(given)) {
        const WayParts parts{service_, maker_, state_, [this] { keep(); }};
        if (options.player_token) {
            way_ = std::make_unique<ByPlayer>(parts);
        } else {
            way_ = std::make_unique<ByKey>(parts);
        }
    }

    /// Once this has ended, none of the game's code is called any more.
    ~Worker() {
        stop();
        if (thread_.joinable()) {
            thread_.join();
        }
    }

    ServiceClock& clock() {
        return state_.clock;
    }

    [[nodiscard]] bool is_stopped() const {
        return stopping_;
    }

    void start() {
        if (thread_.joinable() || stopping_) {
            return;
        }
        saves_.load();
        show();
        wishes.launch();
        thread_ = std::thread([this] {
            while (!stopping_) {
                step();
            }
        });
    }

    void sign_out() {
        stop();
        shown.close(Answer());
        saves_.remove();
    }

private:
    static RefreshOutcome outcome_without_gain(const Reply& reply) {
        if (reply.failure.problem == "rate_limited") {
            return RefreshOutcome::postponed;
        }
        return reply.problems().empty() ? RefreshOutcome::nothing_new : RefreshOutcome::failed;
    }

    void stop() {
        stopping_ = true;
        wishes.wake_up();
    }

    void step() {
        if (saves_.do_what_is_due()) {
            show();
        }
        const bool waits_for_the_network = state_.waits_for_the_network(latest_, may_have_bought_);
        if (saves_.is_signed_out()) {
            shown.close(Failure::of("signed_out", "Another window has signed the player out", Advice::none).unknown());
            stop();
        } else if (const auto due = wishes.take_due_round(schedule_, waits_for_the_network, clock().elapsed())) {
            run_round(*due);
        } else if (wishes.take_wish_for_balances(balance_reads_, clock().elapsed())) {
            wishes.give(service_.read_balances());
        } else {
            wishes.wait();
        }
    }

    void run_round(Occasion occasion) {
        if (const auto fault = guard([&] { latest_ = way_->ask(occasion); })) {
            latest_ = Reply::failed(log.report(Failure::of("internal", "The client has a fault", *fault)));
        }
        if (stopping_) {
            return;
        }
        may_have_bought_ = (may_have_bought_ || occasion == Occasion::refresh) && latest_.failure;
        saves_.save();
        show();
        const bool has_gained = has_more(shown.holdings(clock().now()), wishes.held_before());
        schedule_.end_round(latest_, occasion, has_gained, state_.credentials().token, clock());
        if (occasion == Occasion::refresh) {
            wishes.end_refresh(has_gained ? RefreshOutcome::gained : outcome_without_gain(latest_));
        }
    }

    void show() {
        shown.show({state_.answers(latest_), latest_.failure_with("").unknown(), state_.credentials(), newest_keys()});
    }

    [[nodiscard]] Keys newest_keys() const {
        const bool has_only_saved_ones = maker_.latest().count() == 0 && !state_.accounts.empty();
        return has_only_saved_ones ? state_.accounts.back().keys : maker_.latest();
    }

    /// The rest of the round may take long, and the player may quit before its end.
    void keep() {
        const double now = clock().now();
        const Holdings before = shown.holdings(now);
        shown.show_gains(state_.answers(Reply()), state_.credentials(), now);
        if (has_more(shown.holdings(now), before)) {
            saves_.save();
        }
    }

    std::atomic<bool> stopping_{false};
    PlayerState state_{options};
    Saves saves_{options, state_, log};
    Schedule schedule_;
    Allowance balance_reads_{/*gap=*/10};
    Service service_{options, state_, schedule_, log, stopping_};
    KeyMaker maker_{service_, options, log, stopping_};
    std::unique_ptr<Way> way_;
    /// Empty until the first round has ended.
    Reply latest_;
    /// A refresh has been asked for, as after a purchase, and every round since has failed.
    bool may_have_bought_ = false;
    std::thread thread_;
};

}  // namespace entitled::detail
