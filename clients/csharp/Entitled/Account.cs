using System.Collections.Generic;
using System.Linq;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    internal sealed class SavedVerdict
    {
        public Verdict Verdict;
        /// <summary>When a yes ends without word from the service.</summary>
        public double StandsUntil;
        /// <summary>When the Store first listed nothing in place of this yes. 0 if it has not.</summary>
        public double VanishedAt;
        /// <summary>Not saved. The service gave it to this client.</summary>
        public bool IsFresh;

        /// <summary>Of two answers in one second, the yes counts as the newer.</summary>
        public bool IsNewerThan(SavedVerdict other)
        {
            long later = Verdict.CheckedAt - other.Verdict.CheckedAt;
            return later > 0 || (later == 0 && Verdict.Entitled && !other.Verdict.Entitled);
        }

        /// <summary>A replica's cache can still hold a no from before the payment.</summary>
        public bool Outdates(Verdict given, double now)
        {
            return IsYesAt(now) && !given.Entitled && given.CheckedAt < Verdict.CheckedAt && Verdict.CheckedAt <= now;
        }

        /// <summary>A no that turns into a yes without a new purchase.</summary>
        public bool MayComeBack => Verdict.StatusKind == StatusKind.OnHold || Verdict.StatusKind == StatusKind.Pending;

        /// <summary>Of several accounts, the yes that stands longest is shown, and then a no that may come
        /// back.</summary>
        public double Rank => Verdict.Entitled ? StandsUntil : MayComeBack ? -1 : -2;

        public bool IsSameAs(SavedVerdict other)
        {
            return other != null && JToken.DeepEquals(Verdict.Json, other.Verdict.Json);
        }

        public bool IsYesAt(double now)
        {
            return Verdict.Entitled && now < StandsUntil;
        }
    }

    /// <summary>The keys of one Store account, and what the service last said of them.</summary>
    internal sealed class Account
    {
        public Keys Keys = new Keys("", "");
        public double MadeAt;
        public readonly Dictionary<string, SavedVerdict> Verdicts = new Dictionary<string, SavedVerdict>();
        /// <summary>Not saved. Null until this launch has asked.</summary>
        public Reply LastReply;
        /// <summary>By key: the id of the account's guest, and its signed verdicts.</summary>
        public string GuestId;
        public SignedToken Token = SignedToken.None;

        public static Account From(JToken json)
        {
            var account = new Account();
            account.Keys = new Keys(json.Text("purchase"), json.Text("collections"));
            account.MadeAt = json.Number("made_at");
            account.GuestId = json.Text("customer_id");
            account.Token = new SignedToken(json.Text("token"));
            foreach (var member in json.Members("verdicts"))
            {
                var saved = new SavedVerdict();
                saved.Verdict = Verdict.From(member.Value.Member("verdict"));
                saved.StandsUntil = member.Value.Number("stands_until");
                saved.VanishedAt = member.Value.Number("vanished_at");
                if (saved.Verdict != null)
                {
                    account.Verdicts[member.Name] = saved;
                }
            }
            return account;
        }

        public JObject ToJson()
        {
            var verdicts = new JObject();
            foreach (var entry in Verdicts)
            {
                var saved = new JObject();
                saved["verdict"] = entry.Value.Verdict.Json.DeepClone();
                saved["stands_until"] = entry.Value.StandsUntil;
                saved["vanished_at"] = entry.Value.VanishedAt;
                verdicts[entry.Key] = saved;
            }
            var json = new JObject();
            json["purchase"] = Keys.Purchase;
            json["collections"] = Keys.Collections;
            json["made_at"] = MadeAt;
            json["customer_id"] = GuestId;
            json["token"] = Token.Text;
            json["verdicts"] = verdicts;
            return json;
        }

        /// <summary>What the reply does not decide stays as it is.</summary>
        public void Take(Reply reply, double endlessYesUntil)
        {
            LastReply = reply;
            if (reply.Body["customer_id"] != null)
            {
                // It is null for a moment if the service's database is slow.
                GuestId = reply.Body.Text("customer_id") ?? GuestId;
                Token = new SignedToken(reply.Body.Text("token"));
            }
            foreach (var entry in reply.Verdicts)
            {
                var saved = new SavedVerdict();
                saved.Verdict = entry.Value;
                saved.IsFresh = true;
                saved.StandsUntil = entry.Value.EntitledUntil?.ToUnixTimeSeconds() ?? endlessYesUntil;
                Verdicts[entry.Key] = saved;
            }
        }

        public bool GrantsAnythingAt(double now)
        {
            return Verdicts.Values.Any(saved => saved.IsYesAt(now));
        }

        public SavedVerdict Find(string entitlement)
        {
            Verdicts.TryGetValue(entitlement, out var saved);
            return saved;
        }
    }
}
