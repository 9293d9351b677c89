using System.Collections.Generic;
using System.Linq;

namespace Entitled
{
    /// <summary>The answers that the game sees. Any thread may read them.</summary>
    internal sealed class ShownAnswers
    {
        private readonly object gate = new object();
        private readonly Dictionary<string, string> summariesTold = new Dictionary<string, string>();
        private Dictionary<string, Answer> answers = new Dictionary<string, Answer>();
        private string problem;

        public Answer Get(string entitlement, double now)
        {
            lock (gate)
            {
                bool isKnown = answers.TryGetValue(entitlement ?? "", out var answer);
                return isKnown ? answer.At(now) : new Answer(Access.Unknown, null, problem);
            }
        }

        public void Show(Dictionary<string, Answer> all, string generalProblem)
        {
            lock (gate)
            {
                answers = all;
                problem = generalProblem;
            }
        }

        /// <summary>A yes is shown at once. A no waits for the end of the round, since other keys may yet
        /// grant.</summary>
        public void ShowGains(Dictionary<string, Answer> all, double now)
        {
            lock (gate)
            {
                foreach (var entry in all.Where(entry => entry.Value.At(now).Access == Access.Entitled))
                {
                    if (Get(entry.Key, now).Access != Access.Entitled)
                    {
                        answers[entry.Key] = entry.Value;
                    }
                }
            }
        }

        /// <summary>The entitlements whose answers have changed since the last call.</summary>
        public List<string> TakeChanges(double now)
        {
            lock (gate)
            {
                var changed = new List<string>();
                foreach (string name in answers.Keys.Union(summariesTold.Keys).ToList())
                {
                    string summary = Get(name, now).Summary();
                    if (!summariesTold.TryGetValue(name, out string told) || told != summary)
                    {
                        summariesTold[name] = summary;
                        changed.Add(name);
                    }
                }
                return changed;
            }
        }
    }
}
