using System;
using System.Collections.Generic;
using System.Linq;
using System.Text.RegularExpressions;

namespace Entitled
{
    /// <summary>A problem, with its cause and what the player can do about it.</summary>
    internal sealed class Failure
    {
        private const int LongestCause = 600;
        // What only the studio can mend.
        private static readonly string[] Mistakes = { "unknown_entitlement", "key_wrong_app", "key_malformed",
                                                      "forbidden", "wrong_player" };
        // Keys, tickets and tokens, which someone else's message may quote.
        private static readonly Regex Secrets = new Regex(@"eyJ[\w.=-]+|[\w.=+-]{80,}");

        public Failure(string problem, string cause, Advice? advice = null)
        {
            Problem = problem;
            string text = new string(Secrets.Replace(cause, "<removed>").Take(LongestCause).ToArray());
            Cause = new string(text.Select(letter => char.IsControl(letter) ? ' ' : letter).ToArray());
            Advice = advice ?? UsualAdvice(problem);
        }

        public string Problem { get; }

        public string Cause { get; }

        public Advice Advice { get; }

        /// <summary>The Store has refused the ticket, so another one may work.</summary>
        public bool RefusesTicket { get; private set; }

        /// <summary><paramref name="what"/> could not be done, since the game's or the platform's code threw.</summary>
        public static Failure Thrown(string problem, string what, Exception error)
        {
            var chain = new List<Exception>();
            for (var inner = error; inner != null; inner = inner.InnerException)
            {
                chain.Add(inner);
            }
            string cause = $"{what}: {string.Join(" ", chain.Select(inner => inner.Message).Distinct())}";
            // The runtime gives each of its own exceptions a code, which says nothing.
            int code = chain.Select(inner => inner.HResult).LastOrDefault(it => it < 0 && (uint)it >> 16 != 0x8013);
            if (code == 0)
            {
                return new Failure(problem, cause);
            }
            var hint = Hint.For(code);
            cause += $" (0x{code:X8}{(hint == null ? "" : ": " + hint.Text)})";
            return new Failure(problem, cause, hint?.Advice) { RefusesTicket = hint?.RefusesTicket == true };
        }

        private static Advice UsualAdvice(string problem)
        {
            if (problem == "key_empty")
            {
                return Advice.SignInToStore;
            }
            return Mistakes.Contains(problem) ? Advice.ContactSupport : Advice.TryLater;
        }
    }
}
