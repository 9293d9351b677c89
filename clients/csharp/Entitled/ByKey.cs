using System;
using System.Linq;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>Asking without a sign-in: the client keeps the keys, and sends them each time.</summary>
    internal sealed class ByKey
    {
        // Keys last 30 days.
        private const double OldAfter = 20 * 24 * 3600;
        private const double VanishedYesStandsFor = 72 * 3600;

        private readonly Service service;
        private readonly KeyMaker maker;
        private readonly PlayerState state;
        // Saves what a reply has brought, and shows each yes.
        private readonly Action keep;
        private bool isLaunch = true;
        // The Store account may have changed since the saved keys were made.
        private bool wantsKeys;

        public ByKey(Service service, KeyMaker maker, PlayerState state, Action keep)
        {
            this.service = service;
            this.maker = maker;
            this.state = state;
            this.keep = keep;
        }

        public async Task<Reply> AskAsync(Occasion occasion)
        {
            wantsKeys |= occasion == Occasion.Refresh;
            Reply latest = Reply.Failed("key_missing", "No key has been made yet");
            foreach (var account in state.Accounts.Where(account => account.Keys.Count > 0).ToList())
            {
                latest = await CheckAsync(account, occasion);
                if (latest.Problem == "no_connection" || latest.Problem == "rate_limited")
                {
                    return latest;
                }
            }
            wantsKeys |= isLaunch && !state.GrantsAnything();
            isLaunch = false;

            if (wantsKeys || latest.CallsForNewKeys || AreKeysOld())
            {
                latest = await maker.MakeAsync(keys => CheckAsync(AddAccount(keys), occasion));
                wantsKeys &= latest.LacksKeys;
            }
            DropWhatIsReplaced();
            return latest;
        }

        private bool AreKeysOld()
        {
            return state.Clock.Now() - state.Accounts.Last().MadeAt > OldAfter;
        }

        private Account AddAccount(Keys keys)
        {
            var account = new Account { Keys = keys, MadeAt = state.Clock.Now() };
            state.Accounts.Add(account);
            return account;
        }

        private async Task<Reply> CheckAsync(Account account, Occasion occasion)
        {
            Reply reply = await service.CheckAsync(account.Keys, occasion);
            DoubtVanishedPurchases(account, reply);
            state.Take(account, reply);
            keep();
            return reply;
        }

        // The Store goes on listing what has ended or been refunded, but lists nothing once the link in Partner Center
        // breaks. The service notices that only if it remembers these keys.
        private void DoubtVanishedPurchases(Account account, Reply reply)
        {
            double now = state.Clock.Now();
            foreach (string name in reply.Verdicts.Keys.ToList())
            {
                var saved = account.Find(name);
                bool wasBought = saved != null && saved.IsYesAt(now) && saved.Verdict.PurchaseId != null;
                if (!wasBought || reply.Verdicts[name].Status != "none")
                {
                    continue;
                }
                if (saved.VanishedAt == 0)
                {
                    saved.VanishedAt = now;
                }
                if (now - saved.VanishedAt < VanishedYesStandsFor)
                {
                    reply.Doubt(name);
                }
            }
        }

        private void DropWhatIsReplaced()
        {
            Account newest = state.Accounts.LastOrDefault();
            foreach (var older in state.Accounts.Where(account => account != newest))
            {
                foreach (string name in older.Verdicts.Keys.Where(name => IsReplaced(older, name, newest)).ToList())
                {
                    older.Verdicts.Remove(name);
                }
            }
            state.Accounts.RemoveAll(account => account != newest && account.Verdicts.Count == 0);
        }

        // What still grants something, or may again, stays whatever another Store account says.
        private bool IsReplaced(Account older, string name, Account newest)
        {
            SavedVerdict saved = older.Verdicts[name];
            Verdict newer = newest.Find(name)?.Verdict;
            if (newer != null && newer.PurchaseId == saved.Verdict.PurchaseId &&
                (newer.PurchaseId != null || newer.Entitled))
            {
                return true;
            }
            if (older.Keys.Count == 0 || Reply.IsRefusal(older.LastReply?.ProblemWith(name)))
            {
                // It cannot be asked about again, so it lasts to its end.
                return !saved.IsYesAt(state.Clock.Now());
            }
            return newer != null && !saved.Verdict.Entitled && !saved.MayComeBack;
        }
    }
}
