using System.Collections.Concurrent;
using System.Collections.Generic;
using System.Linq;

namespace Entitled
{
    /// <summary>The answers that the game sees. Any thread may read them, and never waits for another.</summary>
    internal sealed class ShownAnswers
    {
        private const int MostWatched = 1000;

        // Each is replaced whole, and never changed.
        private volatile Dictionary<string, Answer> answers = new Dictionary<string, Answer>();
        private volatile Answer forOtherNames = Answer.Unknown(null);
        private readonly ConcurrentDictionary<string, Answer> told = new ConcurrentDictionary<string, Answer>();

        public IEnumerable<string> Names => answers.Keys;

        public Answer Get(string entitlement, double now)
        {
            return answers.TryGetValue(entitlement ?? "", out var answer) ? answer.At(now) : forOtherNames;
        }

        /// <summary>A first launch that fails learns no names, and whoever has asked for one must still hear what to
        /// tell the player.</summary>
        public void Watch(string entitlement)
        {
            if (entitlement != null && !told.ContainsKey(entitlement) && told.Count < MostWatched)
            {
                told.TryAdd(entitlement, Answer.Unknown(null));
            }
        }

        public void Show(Dictionary<string, Answer> all, Failure ofOtherNames)
        {
            answers = all;
            forOtherNames = Answer.Unknown(ofOtherNames);
        }

        /// <summary>A yes is shown at once. A no waits for the end of the round, since other keys may yet
        /// grant.</summary>
        public void ShowGains(Dictionary<string, Answer> all, double now)
        {
            var withGains = new Dictionary<string, Answer>(answers);
            foreach (var entry in all.Where(entry => entry.Value.At(now).IsEntitled && !Get(entry.Key, now).IsEntitled))
            {
                withGains[entry.Key] = entry.Value;
            }
            answers = withGains;
        }

        /// <summary>What the player has. A purchase or a mended payment adds to it.</summary>
        public HashSet<string> Holdings(double now)
        {
            var holdings = new HashSet<string>();
            foreach (var entry in answers.Where(entry => entry.Value.At(now).IsEntitled))
            {
                string holding = $"{entry.Key} {entry.Value.Verdict.PurchaseId}";
                holdings.Add(holding);
                if (entry.Value.Advice != Advice.MendPayment)
                {
                    holdings.Add(holding + " paid");
                }
            }
            return holdings;
        }

        /// <summary>The answers that have changed since the last call.</summary>
        public Dictionary<string, Answer> TakeChanges(double now)
        {
            var changed = new Dictionary<string, Answer>();
            lock (told)
            {
                foreach (string name in Names.Union(told.Keys).ToList())
                {
                    Answer answer = Get(name, now);
                    if (!told.TryGetValue(name, out var last) || !answer.LooksLike(last))
                    {
                        told[name] = answer;
                        changed[name] = answer;
                    }
                }
            }
            return changed;
        }
    }
}
