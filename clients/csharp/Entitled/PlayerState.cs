using System.Collections.Generic;
using System.Linq;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>Who the player is to the service.</summary>
    internal sealed class Credentials
    {
        public static readonly Credentials None = new Credentials(null, SignedToken.None);

        public Credentials(string customerId, SignedToken token)
        {
            CustomerId = customerId;
            Token = token;
        }

        public string CustomerId { get; }
        public SignedToken Token { get; }
    }

    /// <summary>All that is known of one player at one service, and the answers that follow from it.</summary>
    internal sealed class PlayerState
    {
        /// <summary>The newest last.</summary>
        public readonly List<Account> Accounts = new List<Account>();
        public readonly ServiceClock Clock;
        /// <summary>With a sign-in.</summary>
        public SignedToken Token = SignedToken.None;

        // A captive portal gives the second, and a sign-in that cannot renew its token the third.
        private static readonly string[] SignsOfNoNetwork = { "no_connection", "invalid_reply", "unauthenticated" };

        private readonly ClientOptions options;

        public PlayerState(ClientOptions options)
        {
            this.options = options;
            Clock = new ServiceClock(options.Clock);
        }

        public JObject ToJson()
        {
            var json = new JObject();
            json["clock"] = Clock.ToJson();
            json["token"] = Token.Text;
            json["accounts"] = new JArray(Accounts.Select(account => account.ToJson()));
            return json;
        }

        public void Take(Account account, Reply reply)
        {
            double now = Clock.Now();
            foreach (var entry in reply.Verdicts.ToList())
            {
                if (account.Find(entry.Key)?.Outdates(entry.Value, now) == true)
                {
                    reply.Doubt(entry.Key);
                }
            }
            account.Take(reply, now + options.OfflineLimit.TotalSeconds);
        }

        /// <summary>By key, this goes by the newest Store account that grants anything.</summary>
        public Credentials Credentials()
        {
            if (options.PlayerToken != null)
            {
                return new Credentials(Token.Customer, Token);
            }
            double now = Clock.Now();
            Account account = Accounts.LastOrDefault(it => it.GrantsAnythingAt(now)) ?? Accounts.LastOrDefault();
            return new Credentials(account?.GuestId, account?.Token ?? SignedToken.None);
        }

        public bool GrantsAnything()
        {
            double now = Clock.Now();
            return Accounts.Any(account => account.GrantsAnythingAt(now));
        }

        /// <summary>Whether the player may be a payer who is locked out only since the <paramref name="latest"/> round
        /// did not reach the service.</summary>
        public bool WaitsForTheNetwork(Reply latest, bool mayHaveBought)
        {
            if (!SignsOfNoNetwork.Contains(latest.Problem))
            {
                return false;
            }
            if (mayHaveBought)
            {
                return true;
            }
            double now = Clock.Now();
            var verdicts = Accounts.SelectMany(account => account.Verdicts.Values).ToList();
            return verdicts.Count == 0 ? latest.Problem == "no_connection"
                                       : verdicts.Any(saved => saved.Verdict.Entitled && !saved.IsYesAt(now));
        }

        /// <summary><paramref name="latest"/> is about the Store account that is signed in now.</summary>
        public Dictionary<string, Answer> Answers(Reply latest)
        {
            var names = Accounts.SelectMany(account => account.Verdicts.Keys).Union(latest.Undecided.Keys);
            return names.ToDictionary(name => name, name => AnswerFor(name, latest.FailureWith(name)));
        }

        private Answer AnswerFor(string entitlement, Failure failure)
        {
            var holders = Accounts.Where(account => account.Find(entitlement) != null);
            Account best = holders.OrderBy(account => account.Find(entitlement).Rank).LastOrDefault();
            if (best == null)
            {
                return Answer.Unknown(failure);
            }
            SavedVerdict saved = best.Find(entitlement);
            failure = failure ?? best.LastReply?.FailureWith(entitlement);
            if (saved.Verdict.Entitled)
            {
                return new Answer(Access.Entitled, saved, failure, saved.Verdict.Advice);
            }
            if (failure == null)
            {
                return new Answer(Access.NotEntitled, saved, null, saved.Verdict.Advice);
            }
            // The player may have paid since, so a no that cannot be confirmed is not given as one. But a player whom
            // the service knows by their sign-in need not use the Store at all, and can be advised without a key.
            bool onlyLacksKeys = options.PlayerToken != null && saved.IsFresh && failure.Problem == "key_empty";
            return new Answer(Access.Unknown, saved, failure, onlyLacksKeys ? saved.Verdict.Advice : failure.Advice);
        }
    }
}
