using System;
using System.Collections.Generic;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>The background loop: it waits until a round is due, runs it, saves and shows the answers.</summary>
    internal sealed class Worker
    {
        public readonly ShownAnswers Shown = new ShownAnswers();
        public readonly Wishes Wishes = new Wishes();
        public readonly Saves Saves;
        public volatile Credentials Credentials = Credentials.None;
        /// <summary>Those of the Store account that was seen last.</summary>
        public volatile Keys Keys = new Keys("", "");

        private readonly ClientOptions options;
        private readonly IKeySource keySource;
        private readonly Log log;
        private readonly Action tell;
        private readonly CancellationToken stopping;
        private readonly PlayerState state;
        private readonly Schedule schedule = new Schedule();
        private readonly Allowance balanceReads = new Allowance(gap: 10);
        private KeyMaker maker;
        // Empty until the first round has ended.
        private Reply latest;
        // A refresh has been asked for, as after a purchase, and every round since has failed.
        private bool mayHaveBought;

        public Worker(ClientOptions options, IKeySource keySource, Log log, Action tell, CancellationToken stopping)
        {
            this.options = options;
            this.keySource = keySource;
            this.log = log;
            this.tell = tell;
            this.stopping = stopping;
            state = new PlayerState(options);
            Saves = new Saves(options, state, log);
        }

        public ServiceClock Clock => state.Clock;

        public void Load()
        {
            latest = new Reply();
            Saves.Load();
            Show();
        }

        public async Task RunAsync()
        {
            using (var service = new Service(options, state, schedule, log, stopping))
            {
                maker = new KeyMaker(service, keySource, options.PlayerId, log, stopping);
                Func<Occasion, Task<Reply>> ask = new ByKey(service, maker, state, Keep).AskAsync;
                if (options.PlayerToken != null)
                {
                    ask = new ByPlayer(service, maker, state, Keep).AskAsync;
                }
                try
                {
                    while (!stopping.IsCancellationRequested && !Saves.IsSignedOut)
                    {
                        await StepAsync(service, ask);
                    }
                }
                catch (OperationCanceledException)
                {
                    // The client has stopped.
                }
            }
            if (Saves.IsSignedOut)
            {
                Forget(new Failure("signed_out", "Another window has signed the player out", Advice.None));
                tell();
            }
        }

        /// <summary>For when it has stopped.</summary>
        public void Forget(Failure why)
        {
            Credentials = Credentials.None;
            Keys = new Keys("", "");
            Shown.Show(new Dictionary<string, Answer>(), why);
        }

        private async Task StepAsync(Service service, Func<Occasion, Task<Reply>> ask)
        {
            if (Saves.DoWhatIsDue())
            {
                Show();
            }
            if (Saves.IsSignedOut)
            {
                return;
            }
            tell();
            Occasion? due =
                Wishes.TakeDueRound(schedule, state.WaitsForTheNetwork(latest, mayHaveBought), Clock.Elapsed());
            if (due != null)
            {
                EndRound(await GuardAsync(() => ask(due.Value)), due.Value);
                return;
            }
            var waiting = Wishes.TakeWishForBalances(balanceReads, Clock.Elapsed());
            if (waiting != null)
            {
                waiting.SetResult(new Balances(await GuardAsync(service.ReadBalancesAsync)));
            }
            await Wishes.WaitAsync(stopping);
        }

        private async Task<Reply> GuardAsync(Func<Task<Reply>> ask)
        {
            try
            {
                return await ask();
            }
            catch (Exception error)
            {
                stopping.ThrowIfCancellationRequested();
                return new Reply { Failure = log.Report("internal", "The client has a fault", error) };
            }
        }

        private void EndRound(Reply reply, Occasion occasion)
        {
            latest = reply;
            mayHaveBought = (mayHaveBought || occasion == Occasion.Refresh) && reply.Failure != null;
            Saves.Save();
            Show();
            bool hasGained = !Shown.Holdings(Clock.Now()).IsSubsetOf(Wishes.HeldBefore);
            schedule.EndRound(reply, occasion, hasGained, Credentials.Token, Clock);
            if (occasion == Occasion.Refresh)
            {
                Wishes.EndRefresh(hasGained ? RefreshOutcome.Gained : OutcomeWithoutGain(reply));
            }
        }

        private static RefreshOutcome OutcomeWithoutGain(Reply reply)
        {
            if (reply.Problem == "rate_limited")
            {
                return RefreshOutcome.Postponed;
            }
            return reply.Problem == null && reply.Undecided.Count == 0 ? RefreshOutcome.NothingNew
                                                                       : RefreshOutcome.Failed;
        }

        private void Show()
        {
            Credentials = state.Credentials();
            Keys = maker?.Latest ?? state.Accounts.FindLast(account => account.Keys.Count > 0)?.Keys ?? Keys;
            Shown.Show(state.Answers(latest), latest.FailureWith(""));
        }

        // The rest of the round may take long, and the player may quit before its end.
        private void Keep()
        {
            double now = Clock.Now();
            var before = Shown.Holdings(now);
            Credentials = state.Credentials();
            Shown.ShowGains(state.Answers(new Reply()), now);
            if (!Shown.Holdings(now).IsSubsetOf(before))
            {
                Saves.Save();
            }
            tell();
        }
    }
}
