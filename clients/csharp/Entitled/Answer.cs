namespace Entitled
{
    public enum Access
    {
        /// <summary>It could not be found out. This is not a no.</summary>
        Unknown,
        Entitled,
        NotEntitled,
    }

    /// <summary>What is known of one entitlement. Decide on <see cref="Access"/>.</summary>
    public sealed class Answer
    {
        internal Answer(Access access, Verdict verdict, string problem, double standsUntil = 0)
        {
            Access = access;
            Verdict = verdict;
            Problem = problem;
            StandsUntil = standsUntil;
        }

        public Access Access { get; }

        /// <summary>The last that the service gave, for display. Null if there is none.</summary>
        public Verdict Verdict { get; }

        /// <summary>Why the latest attempt did not decide it, such as "key_empty". Null if it did.</summary>
        public string Problem { get; }

        private double StandsUntil { get; }

        internal Answer At(double now)
        {
            bool hasRunOut = Access == Access.Entitled && now >= StandsUntil;
            return hasRunOut ? new Answer(Access.Unknown, Verdict, Problem) : this;
        }

        /// <summary>Listeners hear of a change in this.</summary>
        internal string Summary()
        {
            return $"{Access} {Problem} {Verdict?.Status} {Verdict?.PeriodEnd:o} {Verdict?.WillRenew}";
        }
    }
}
