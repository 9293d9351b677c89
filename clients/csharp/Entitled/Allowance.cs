using System;

namespace Entitled
{
    /// <summary>Keeps a busy button within the Store's limit of about 100 queries per account in 5 minutes.</summary>
    internal sealed class Allowance
    {
        private const int AtOnce = 5;

        private readonly double gap;
        private double paidUntil;

        /// <summary>A few at once, and then one in each <paramref name="gap"/> seconds.</summary>
        public Allowance(double gap)
        {
            this.gap = gap;
        }

        public bool TryTake(double elapsed)
        {
            if (paidUntil - elapsed > (AtOnce - 1) * gap)
            {
                return false;
            }
            paidUntil = Math.Max(paidUntil, elapsed) + gap;
            return true;
        }
    }
}
