using System.Collections.Generic;
using System.Linq;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>Takes in what an earlier launch, or another window of the game, has saved.</summary>
    internal static class Merge
    {
        /// <summary><paramref name="seen"/> is what was saved when this client last looked.</summary>
        public static void Into(PlayerState state, JToken saved, JToken seen)
        {
            if (JToken.DeepEquals(saved, seen))
            {
                return;
            }
            state.Clock.Merge(saved.Member("clock"));
            List<Account> theirs = AccountsIn(saved);
            List<Account> before = AccountsIn(seen);
            DropWhatTheyReplaced(state.Accounts, theirs, before);
            bool hasTakenAny = TakeTheirNews(state.Accounts, theirs, before);
            if (hasTakenAny || state.Token.Text == "")
            {
                state.Token = new SignedToken(saved.Text("token"));
            }
            KeepTheNewestOfEachPurchase(state.Accounts);
        }

        private static List<Account> AccountsIn(JToken json)
        {
            return (json.Member("accounts") as JArray ?? new JArray()).Select(Account.From).ToList();
        }

        private static Account SameIn(List<Account> accounts, Account account)
        {
            return accounts.FirstOrDefault(other => other.Keys.IsSameAs(account.Keys));
        }

        private static void DropWhatTheyReplaced(List<Account> ours, List<Account> theirs, List<Account> before)
        {
            foreach (Account account in ours)
            {
                foreach (var entry in account.Verdicts.ToList())
                {
                    string name = entry.Key;
                    bool wasSaved = entry.Value.IsSameAs(SameIn(before, account)?.Find(name));
                    bool isGone = SameIn(theirs, account)?.Find(name) == null;
                    // A file that was deleted or damaged has nothing in its place.
                    bool isReplaced = theirs.Any(other => other.Find(name)?.IsNewerThan(entry.Value) == true);
                    if (wasSaved && isGone && isReplaced)
                    {
                        account.Verdicts.Remove(name);
                    }
                }
            }
        }

        // Gives whether any verdict was taken. A signed verdict goes with the verdicts that it signs.
        private static bool TakeTheirNews(List<Account> ours, List<Account> theirs, List<Account> before)
        {
            bool hasTakenAny = false;
            // Ours stay last, since they are of the Store account that this client has seen signed in.
            int place = 0;
            foreach (Account account in theirs)
            {
                Account earlier = SameIn(before, account);
                var news = account.Verdicts.Where(entry => !entry.Value.IsSameAs(earlier?.Find(entry.Key))).ToList();
                Account own = SameIn(ours, account);
                if (own == null && (earlier == null || news.Count > 0))
                {
                    own = new Account { Keys = account.Keys, MadeAt = account.MadeAt };
                    ours.Insert(place++, own);
                }
                foreach (var entry in news)
                {
                    SavedVerdict held = own.Find(entry.Key);
                    if (held == null || entry.Value.IsNewerThan(held))
                    {
                        own.Verdicts[entry.Key] = entry.Value;
                        own.GuestId = account.GuestId ?? own.GuestId;
                        own.Token = account.Token;
                        hasTakenAny = true;
                    }
                }
            }
            return hasTakenAny;
        }

        // Each window makes its own keys for one Store account.
        private static void KeepTheNewestOfEachPurchase(List<Account> accounts)
        {
            foreach (Account account in accounts)
            {
                foreach (var entry in account.Verdicts.Where(entry => entry.Value.Verdict.PurchaseId != null).ToList())
                {
                    var others = accounts.Select(other => other.Find(entry.Key)).Where(other => other != null);
                    var ofThePurchase =
                        others.Where(other => other.Verdict.PurchaseId == entry.Value.Verdict.PurchaseId);
                    if (ofThePurchase.Any(other => other.IsNewerThan(entry.Value)))
                    {
                        account.Verdicts.Remove(entry.Key);
                    }
                }
            }
        }
    }
}
