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
        public Failure Failure;
        /// <summary>Why a key was sent empty.</summary>
        public Failure KeyFailure;
        /// <summary>The end of a message, with the id that the service's log has for the request.</summary>
        public string Trace = "";
        public double RetryAfter;
        /// <summary>No key could be made, so nothing was asked.</summary>
        public bool LacksKeys;
        public JObject Body = new JObject();
        public readonly Dictionary<string, Verdict> Verdicts = new Dictionary<string, Verdict>();
        public readonly Dictionary<string, string> Undecided = new Dictionary<string, string>();

        public string Problem => Failure?.Problem;

        public IEnumerable<string> Problems => Problem == null ? Undecided.Values.ToArray() : new[] { Problem };

        public bool CallsForNewKeys => Problems.Any(code => IsRefusal(code) || Absences.Contains(code));

        public static bool IsRefusal(string code)
        {
            return Refusals.Contains(code);
        }

        public static Reply Failed(string problem, string cause)
        {
            return new Reply { Failure = new Failure(problem, cause) };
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

        /// <summary>Takes a verdict as not given.</summary>
        public void Doubt(string entitlement)
        {
            Verdicts.Remove(entitlement);
            Undecided[entitlement] = "store_unavailable";
        }

        public string ProblemWith(string entitlement)
        {
            return Undecided.TryGetValue(entitlement, out string code) ? code : Problem;
        }

        /// <summary>Null if nothing kept it from being decided.</summary>
        public Failure FailureWith(string entitlement)
        {
            Failure failure = Failure;
            if (Undecided.TryGetValue(entitlement, out string code))
            {
                failure = new Failure(code, $"The service could not decide {entitlement}{Trace}");
            }
            else if (Body["entitlements"] != null && !Verdicts.ContainsKey(entitlement))
            {
                failure = new Failure("unknown_entitlement", "The service's settings have no entitlement of this name");
            }
            // The service knows only that a key is missing, and the client knows why.
            return failure?.Problem == "key_empty" ? KeyFailure ?? failure : failure;
        }
    }
}
