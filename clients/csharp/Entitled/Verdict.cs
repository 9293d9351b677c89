using System;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>A definite yes or no from the service.</summary>
    public sealed class Verdict
    {
        private Verdict(JObject json)
        {
            Json = json;
            Entitled = json.Flag("entitled");
            Status = json.Text("status");
            StatusKind = Kinds.Named<StatusKind>(Status ?? "other");
            Source = Kinds.Named<SourceKind>(json.Text("source"));
            EntitledUntil = json.Date("entitled_until");
            PeriodEnd = json.Date("period_end");
        }

        /// <summary>What the service said then. The answer's access says whether that still stands.</summary>
        public bool Entitled { get; }

        /// <summary>Such as "active" or "on_hold". Later releases may add more.</summary>
        public string Status { get; }

        /// <summary>The status as a value.</summary>
        public StatusKind StatusKind { get; }

        /// <summary>Null for a no, and for a yes with no known end.</summary>
        public DateTimeOffset? EntitledUntil { get; }

        /// <summary>The date to show as "renews on".</summary>
        public DateTimeOffset? PeriodEnd { get; }

        /// <summary>Whether the subscription is set to renew.</summary>
        public bool WillRenew => Json.Flag("will_renew");

        /// <summary>Whether it is a trial.</summary>
        public bool Trial => Json.Flag("trial");

        /// <summary>The service could not confirm this yes with the Store.</summary>
        public bool Stale => Json.Flag("stale");

        /// <summary>The Store ID of the purchase that decided. Null if none did.</summary>
        public string ProductId => Json.Text("product_id");

        /// <summary>The id by which your support finds that purchase. Null if it has none.</summary>
        public string PurchaseId => Json.Text("purchase_id");

        /// <summary>The name of the grant that decided, such as "stripe". Null if no named grant did.</summary>
        public string GrantName => Json.Text("grant_name");

        /// <summary>A payment has failed for a subscription behind this entitlement, whatever decided.</summary>
        public bool BillingIssue => Json.Flag("billing_issue");

        /// <summary>Two or more plans behind this entitlement will each renew. Tell the player to cancel the old
        /// one.</summary>
        public bool PayingTwice => Json.Flag("paying_twice");

        internal SourceKind Source { get; }

        internal DateTimeOffset? RecheckAt => Json.Date("recheck_at");

        internal long CheckedAt => Json.Date("checked_at")?.ToUnixTimeSeconds() ?? 0;

        internal JObject Json { get; }

        internal Advice Advice
        {
            get {
                if (Entitled && BillingIssue)
                {
                    return Advice.MendPayment;
                }
                switch (StatusKind)
                {
                case StatusKind.InGrace:
                case StatusKind.OnHold:
                    return Advice.MendPayment;
                case StatusKind.Expired:
                case StatusKind.Revoked:
                case StatusKind.None:
                    return Advice.Offer;
                case StatusKind.Pending:
                    return Advice.None;
                default:
                    return Entitled ? Advice.None : Advice.ContactSupport;
                }
            }
        }

        /// <summary>Null unless it says yes or no.</summary>
        internal static Verdict From(JToken json)
        {
            var members = json as JObject;
            return members?["entitled"]?.Type == JTokenType.Boolean ? new Verdict(members) : null;
        }
    }
}
