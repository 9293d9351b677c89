using System;
using System.Linq;

namespace Entitled
{
    internal enum Occasion
    {
        Routine,
        /// <summary>Makes new keys, and skips the service's cache.</summary>
        Refresh,
        /// <summary>Only skips the cache.</summary>
        FollowUp,
    }

    /// <summary>When to ask next, from the replies of one round. Times are the clock's elapsed seconds.</summary>
    internal sealed class Schedule
    {
        private const double ShortestWait = 5;
        private const double LongestBackOff = 15 * 60;
        private const double LongestRetryAfter = 60 * 60;
        private const double UsualWait = 60 * 60;
        // Nearly all periods end at the same second.
        private const double WidestJitter = 5 * 60;
        // The Store can take a while to list a purchase.
        private const double ShortestFollowUp = 20;
        private const double FollowUpFor = 10 * 60;

        private readonly Random random = new Random(Guid.NewGuid().GetHashCode());
        private readonly Allowance refreshes = new Allowance(gap: 20);
        private int failedRounds;
        private bool hasFailed;
        private double retryAfter;
        private double recheckAt = double.MaxValue;
        private double nextAt;
        // Until when the service has asked to be left alone. A refresh waits for that too.
        private double notBefore;
        // The soonest that the next round may come, if it is hurried.
        private double soonestAt;
        private double refreshedAt;
        private double followUpUntil;

        /// <summary>Null if no round is due.</summary>
        public Occasion? TakeDue(bool isRefreshWanted, bool isHurried, double elapsed)
        {
            if (isRefreshWanted && elapsed >= notBefore && refreshes.TryTake(elapsed))
            {
                refreshedAt = elapsed;
                followUpUntil = elapsed + FollowUpFor;
                return Occasion.Refresh;
            }
            if (elapsed < (isHurried ? soonestAt : nextAt))
            {
                return null;
            }
            return followUpUntil > 0 ? Occasion.FollowUp : Occasion.Routine;
        }

        public void Note(Reply reply)
        {
            // Refused keys are replaced within the round.
            hasFailed |= reply.Problems.Any(code => !Reply.IsRefusal(code));
            retryAfter = Math.Max(retryAfter, Math.Min(reply.RetryAfter, LongestRetryAfter));
            foreach (var verdict in reply.Verdicts.Values.Where(verdict => verdict.RecheckAt != null))
            {
                double at = verdict.RecheckAt.Value.ToUnixTimeSeconds();
                // The jitter must not outlast a yes that may have been extended.
                double room = verdict.EntitledUntil?.ToUnixTimeSeconds() - at ?? double.MaxValue;
                double jitter = Math.Max(ShortestWait, Math.Min(WidestJitter, room / 2));
                recheckAt = Math.Min(recheckAt, at + jitter * random.NextDouble());
            }
        }

        public void EndRound(Reply last, Occasion occasion, bool hasGained, SignedToken token, ServiceClock clock)
        {
            double now = clock.Now();
            double elapsed = clock.Elapsed();
            double wait = recheckAt == double.MaxValue ? UsualWait : recheckAt - now;
            if (token.RenewAt > now)
            {
                wait = Math.Min(wait, token.RenewAt - now);
            }
            if (hasGained || elapsed >= followUpUntil)
            {
                // What a refresh has gained may be only a part of the purchase, so it is followed up once.
                followUpUntil = occasion == Occasion.Refresh ? elapsed + ShortestFollowUp : 0;
            }
            if (followUpUntil > 0)
            {
                double gap = Math.Max(ShortestFollowUp, (elapsed - refreshedAt) / 2);
                wait = Math.Min(wait, Math.Min(gap, followUpUntil - elapsed));
            }
            failedRounds = hasFailed || last.Problems.Any() ? failedRounds + 1 : 0;
            if (failedRounds > 0)
            {
                double backOff = Math.Min(ShortestWait * Math.Pow(2, failedRounds - 1), LongestBackOff);
                wait = Math.Min(wait, WithJitter(backOff));
            }
            notBefore = elapsed + retryAfter;
            soonestAt = elapsed + WithJitter(Math.Max(retryAfter, ShortestWait));
            nextAt = Math.Max(elapsed + wait, soonestAt);

            hasFailed = false;
            retryAfter = 0;
            recheckAt = double.MaxValue;
        }

        private double WithJitter(double wait)
        {
            return wait * (1 + random.NextDouble() / 2);
        }
    }
}
