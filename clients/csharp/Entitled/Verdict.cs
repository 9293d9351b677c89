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
        }

        public bool Entitled => Json.Flag("entitled");

        /// <summary>Such as "active" or "on_hold". Later releases may add more.</summary>
        public string Status => Json.Text("status");

        /// <summary>Null for a no, and for a yes with no known end.</summary>
        public DateTimeOffset? EntitledUntil => Json.Date("entitled_until");

        /// <summary>The date to show as "renews on".</summary>
        public DateTimeOffset? PeriodEnd => Json.Date("period_end");

        public bool WillRenew => Json.Flag("will_renew");

        public bool Trial => Json.Flag("trial");

        /// <summary>The service could not confirm this yes with the Store.</summary>
        public bool Stale => Json.Flag("stale");

        public string ProductId => Json.Text("product_id");

        public string PurchaseId => Json.Text("purchase_id");

        internal DateTimeOffset? RecheckAt => Json.Date("recheck_at");

        internal JObject Json { get; }

        /// <summary>Null unless it says yes or no.</summary>
        internal static Verdict From(JToken json)
        {
            var members = json as JObject;
            return members?["entitled"]?.Type == JTokenType.Boolean ? new Verdict(members) : null;
        }
    }
}
