using System.Collections.Generic;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>What the game has asked the worker for, and what has come of it. Both threads use it.</summary>
    internal sealed class Wishes
    {
        private readonly object gate = new object();
        private readonly SemaphoreSlim wake = new SemaphoreSlim(0);
        private bool isRefreshWanted;
        private bool hasResumed;
        private bool hasNoOutcomeYet;
        private volatile bool isAsking;
        private volatile RefreshOutcome outcome = RefreshOutcome.Postponed;
        private volatile HashSet<string> heldBefore = new HashSet<string>();
        private TaskCompletionSource<Balances> balances;

        public bool IsAsking => isAsking;

        /// <summary>Of the latest refresh, once the worker is no longer asking.</summary>
        public RefreshOutcome Outcome => outcome;

        /// <summary>What the player had when the game asked for that refresh.</summary>
        public HashSet<string> HeldBefore => heldBefore;

        public void Launch()
        {
            isAsking = true;
        }

        public void WantRefresh(HashSet<string> holdings)
        {
            lock (gate)
            {
                // One that is asked for again while it runs still reports what the first has gained.
                if (!hasNoOutcomeYet)
                {
                    heldBefore = holdings;
                }
                outcome = RefreshOutcome.Postponed;
                hasNoOutcomeYet = true;
                isRefreshWanted = true;
                isAsking = true;
            }
            wake.Release();
        }

        public void NoteResume()
        {
            lock (gate)
            {
                hasResumed = true;
            }
        }

        public void EndRefresh(RefreshOutcome result)
        {
            lock (gate)
            {
                outcome = result;
                hasNoOutcomeYet = isRefreshWanted;
            }
        }

        public Occasion? TakeDueRound(Schedule schedule, bool waitsForTheNetwork, double elapsed)
        {
            lock (gate)
            {
                Occasion? due = schedule.TakeDue(isRefreshWanted, waitsForTheNetwork || hasResumed, elapsed);
                hasResumed &= due == null;
                isRefreshWanted &= due != Occasion.Refresh;
                isAsking = due != null;
                return due;
            }
        }

        public Task<Balances> WantBalances()
        {
            lock (gate)
            {
                balances =
                    balances ?? new TaskCompletionSource<Balances>(TaskCreationOptions.RunContinuationsAsynchronously);
                wake.Release();
                return balances.Task;
            }
        }

        /// <summary>Null if nobody waits for them, or it is too soon.</summary>
        public TaskCompletionSource<Balances> TakeWishForBalances(Allowance allowance, double elapsed)
        {
            lock (gate)
            {
                if (balances == null || !allowance.TryTake(elapsed))
                {
                    return null;
                }
                var taken = balances;
                balances = null;
                return taken;
            }
        }

        /// <summary>The device's clock can jump, so this ends four times a second even without a wish.</summary>
        public Task WaitAsync(CancellationToken stopping)
        {
            return wake.WaitAsync(250, stopping);
        }
    }
}
