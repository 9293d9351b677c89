using System;
using System.Linq;

namespace Entitled
{
    internal enum Occasion
    {
        Routine,
        Refresh,
    }

    /// <summary>When to ask next, from the replies of one round. Times are in seconds.</summary>
    internal sealed class Schedule
    {
        private const double ShortestWait = 5;
        private const double LongestBackOff = 15 * 60;
        private const double LongestRetryAfter = 60 * 60;
        private const double UsualWait = 60 * 60;
        // Nearly all periods end at the same second.
        private const double WidestJitter = 5 * 60;
        // The Store can take a moment to list a purchase.
        private const double FollowUp = 20;

        private readonly Random random = new Random(Guid.NewGuid().GetHashCode());
        private int failedRounds;
        private bool hasFailed;
        private double retryAfter;
        private double recheckAt = double.MaxValue;

        public double NextAt { get; private set; }

        /// <summary>Until when the service has asked to be left alone. A refresh waits for that too.</summary>
        public double NotBefore { get; private set; }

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

        public void EndRound(Reply last, Occasion occasion, SignedToken token, double now)
        {
            double next = recheckAt == double.MaxValue ? now + UsualWait : recheckAt;
            if (token.RenewAt > now)
            {
                next = Math.Min(next, token.RenewAt);
            }
            if (occasion == Occasion.Refresh)
            {
                next = Math.Min(next, now + FollowUp);
            }
            failedRounds = hasFailed || last.Problems.Any() ? failedRounds + 1 : 0;
            if (failedRounds > 0)
            {
                double backOff = Math.Min(ShortestWait * Math.Pow(2, failedRounds - 1), LongestBackOff);
                next = Math.Min(next, now + WithJitter(backOff));
            }
            NotBefore = now + retryAfter;
            NextAt = Math.Max(next, now + WithJitter(Math.Max(retryAfter, ShortestWait)));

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
