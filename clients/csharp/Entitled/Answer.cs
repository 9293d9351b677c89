namespace Entitled
{
    /// <summary>What is known of one entitlement.</summary>
    public sealed class Answer
    {
        private readonly Failure failure;
        private readonly double standsUntil;
        // What this becomes when a yes runs out. Made beforehand, so that asking allocates nothing.
        private readonly Answer afterwards;

        internal Answer(Access access, SavedVerdict saved, Failure failure, Advice advice)
        {
            Access = access;
            Verdict = saved?.Verdict;
            IsFresh = saved != null && saved.IsFresh;
            Advice = advice;
            ProblemKind = Kinds.Named<ProblemKind>(failure?.Problem);
            this.failure = failure;
            if (access == Access.Entitled)
            {
                standsUntil = saved.StandsUntil;
                afterwards = new Answer(Access.Unknown, saved, failure, failure?.Advice ?? Advice.TryLater);
            }
        }

        /// <summary>Whether to let the player in. False is not always a no: see <see cref="Access"/>.</summary>
        public bool IsEntitled => Access == Access.Entitled;

        /// <summary>Yes, no, or not known.</summary>
        public Access Access { get; }

        /// <summary>What to tell the player.</summary>
        public Advice Advice { get; }

        /// <summary>The last that the service gave, for display. Null if there is none.</summary>
        public Verdict Verdict { get; }

        /// <summary>What that verdict rests on.</summary>
        public SourceKind Source => Verdict?.Source ?? SourceKind.None;

        /// <summary>Whether the service gave that verdict to this client. If not, it is from the saved file.</summary>
        public bool IsFresh { get; }

        /// <summary>Why the latest attempt did not decide it, such as "key_empty". Null if it did.</summary>
        public string Problem => failure?.Problem;

        /// <summary>The problem as a value.</summary>
        public ProblemKind ProblemKind { get; }

        /// <summary>The problem in English, for a log: the HRESULT, the network's error or the request's id.</summary>
        public string Cause => failure?.Cause;

        internal static Answer Unknown(Failure failure)
        {
            return new Answer(Access.Unknown, null, failure, failure?.Advice ?? Advice.None);
        }

        internal Answer At(double now)
        {
            return IsEntitled && now >= standsUntil ? afterwards : this;
        }

        /// <summary>Listeners hear of a change in this.</summary>
        internal bool LooksLike(Answer other)
        {
            return Access == other.Access && Advice == other.Advice && Problem == other.Problem &&
                   Verdict?.Status == other.Verdict?.Status && Verdict?.PeriodEnd == other.Verdict?.PeriodEnd &&
                   Verdict?.WillRenew == other.Verdict?.WillRenew && Verdict?.PayingTwice == other.Verdict?.PayingTwice;
        }
    }
}
