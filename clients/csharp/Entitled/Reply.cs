using System.Collections.Generic;
using System.Linq;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>What one request found out.</summary>
    internal sealed class Reply
    {
        private static readonly string[] Refusals = { "key_expired", "key_rejected", "key_malformed", "key_wrong_app" };
        private static readonly string[] Absences = { "key_empty", "key_missing", "unknown_customer" };

        /// <summary>Null for a good 200.</summary>
        public string Problem;
        public double RetryAfter;
        /// <summary>No key could be made, so nothing was asked.</summary>
        public bool LacksKeys;
        public JObject Body = new JObject();
        public readonly Dictionary<string, Verdict> Verdicts = new Dictionary<string, Verdict>();
        public readonly Dictionary<string, string> Undecided = new Dictionary<string, string>();

        public IEnumerable<string> Problems => Problem == null ? Undecided.Values.ToArray() : new[] { Problem };

        public bool CallsForNewKeys => Problems.Any(code => IsRefusal(code) || Absences.Contains(code));

        public static bool IsRefusal(string code)
        {
            return Refusals.Contains(code);
        }

        public static Reply Failed(string problem)
        {
            return new Reply { Problem = problem };
        }

        public static Reply From(JObject body)
        {
            var reply = new Reply { Body = body };
            foreach (var member in body.Members("undecided"))
            {
                reply.Undecided[member.Name] = body["undecided"].Text(member.Name) ?? "invalid_reply";
            }
            foreach (var member in body.Members("entitlements"))
            {
                var verdict = Verdict.From(member.Value);
                if (verdict == null)
                {
                    reply.Undecided[member.Name] = "invalid_reply";
                }
                else
                {
                    reply.Verdicts[member.Name] = verdict;
                }
            }
            return reply;
        }

        public string ProblemWith(string entitlement)
        {
            return Undecided.TryGetValue(entitlement, out string code) ? code : Problem;
        }
    }
}
