using System.Collections.Generic;
using System.Linq;
using Newtonsoft.Json;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>All that is saved of one player, and the answers that follow from it.</summary>
    internal sealed class PlayerState
    {
        /// <summary>The newest last.</summary>
        public readonly List<Account> Accounts = new List<Account>();
        public readonly ServiceClock Clock;
        public SignedToken Token = new SignedToken(null);

        private readonly ClientOptions options;

        public PlayerState(ClientOptions options)
        {
            this.options = options;
            Clock = new ServiceClock(options.Clock);
        }

        public void Load()
        {
            var json = new JObject();
            Guard.Run(() => json = Json.Parse(options.Store.Load(options.PlayerId)), options);
            if (json.Text("player") != options.PlayerId)
            {
                return;
            }
            Clock.Restore(json["clock"]);
            Token = new SignedToken(json.Text("token"));
            Accounts.AddRange((json["accounts"] as JArray ?? new JArray()).Select(Account.From));
        }

        public void Save()
        {
            var json = new JObject();
            json["player"] = options.PlayerId;
            json["clock"] = Clock.ToJson();
            json["token"] = Token.Text;
            json["accounts"] = new JArray(Accounts.Select(account => account.ToJson()));
            Guard.Run(() => options.Store.Save(options.PlayerId, json.ToString(Formatting.None)), options);
        }

        public void Take(Account account, Reply reply)
        {
            account.Take(reply, Clock.Now() + options.OfflineLimit.TotalSeconds);
        }

        public bool GrantsAnything()
        {
            double now = Clock.Now();
            return Accounts.Any(account => account.Verdicts.Values.Any(saved => saved.IsYesAt(now)));
        }

        /// <summary><paramref name="latest"/> is about the Store account that is signed in now.</summary>
        public Dictionary<string, Answer> Answers(Reply latest)
        {
            var names = Accounts.SelectMany(account => account.Verdicts.Keys).Union(latest.Undecided.Keys);
            return names.ToDictionary(name => name, name => AnswerFor(name, latest.ProblemWith(name)));
        }

        private Answer AnswerFor(string entitlement, string problem)
        {
            var all = Accounts.Select(account => account.Find(entitlement)).Where(saved => saved != null).ToList();
            var yes = all.Where(saved => saved.Verdict.Entitled).OrderBy(saved => saved.StandsUntil).LastOrDefault();
            if (yes != null)
            {
                return new Answer(Access.Entitled, yes.Verdict, problem, yes.StandsUntil);
            }
            // The player may have paid since, so a no that cannot be confirmed is not given as one.
            var no = all.LastOrDefault()?.Verdict;
            return new Answer(no != null && problem == null ? Access.NotEntitled : Access.Unknown, no, problem);
        }
    }
}
