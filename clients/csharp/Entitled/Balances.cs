using System.Collections.Generic;

namespace Entitled
{
    /// <summary>The consumables that the player has bought and not yet spent.</summary>
    public sealed class Balances
    {
        internal Balances(Reply reply)
        {
            var quantities = new Dictionary<string, long>();
            foreach (var member in reply.Body.Members("consumables"))
            {
                quantities[member.Name] = (long)member.Value.Number("quantity");
            }
            Quantities = quantities;
            Problem = reply.Problem;
            Cause = reply.Failure?.Cause;
        }

        /// <summary>By Store ID. One that is missing is not known, which is not the same as zero.</summary>
        public IReadOnlyDictionary<string, long> Quantities { get; }

        /// <summary>Why there are none, such as "no_connection". Null if they are known.</summary>
        public string Problem { get; }

        /// <summary>The problem in English, for a log.</summary>
        public string Cause { get; }
    }
}
