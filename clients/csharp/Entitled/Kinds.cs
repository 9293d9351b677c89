using System;

namespace Entitled
{
    /// <summary>Whether the player may have something.</summary>
    public enum Access
    {
        /// <summary>It could not be found out. This is not a no.</summary>
        Unknown,
        /// <summary>Let them in.</summary>
        Entitled,
        /// <summary>The service has said no.</summary>
        NotEntitled,
    }

    /// <summary>What to tell the player.</summary>
    public enum Advice
    {
        /// <summary>Nothing.</summary>
        None,
        /// <summary>Offer the purchase, with "Restore purchases" beside it.</summary>
        Offer,
        /// <summary>A payment has failed, and they should mend it. Do not offer to buy again.</summary>
        MendPayment,
        /// <summary>They should sign in to the Microsoft Store.</summary>
        SignInToStore,
        /// <summary>Only you can help. Show them the client's diagnostics.</summary>
        ContactSupport,
        /// <summary>It could not be checked. Never say that they do not own it, and delete nothing.</summary>
        TryLater,
    }

    /// <summary>A verdict's status.</summary>
    public enum StatusKind
    {
        /// <summary>One that a later service has added.</summary>
        Other,
        /// <summary>Paid.</summary>
        Active,
        /// <summary>The period has ended, and its renewal has not shown yet.</summary>
        Renewing,
        /// <summary>A payment has failed, and access goes on for now.</summary>
        InGrace,
        /// <summary>A payment has failed, and the grace is over.</summary>
        OnHold,
        /// <summary>Bought, and not started yet.</summary>
        Pending,
        /// <summary>It has ended.</summary>
        Expired,
        /// <summary>It was refunded or taken away.</summary>
        Revoked,
        /// <summary>Another of your players uses this purchase.</summary>
        Claimed,
        /// <summary>Never bought.</summary>
        None,
    }

    /// <summary>What a verdict rests on.</summary>
    public enum SourceKind
    {
        /// <summary>One that a later service has added.</summary>
        Other,
        /// <summary>Nothing.</summary>
        None,
        /// <summary>A subscription in the Store.</summary>
        Subscription,
        /// <summary>A product in the Store.</summary>
        Product,
        /// <summary>Access that you have given, as for a purchase elsewhere.</summary>
        Grant,
    }

    /// <summary>Why something could not be found out.</summary>
    public enum ProblemKind
    {
        /// <summary>One that has no name here. The problem's text has its code.</summary>
        Other,
        /// <summary>There is no problem.</summary>
        None,
        /// <summary>The service was not reached.</summary>
        NoConnection,
        /// <summary>Something else answered, such as a captive portal.</summary>
        InvalidReply,
        /// <summary>The platform made no key.</summary>
        KeyEmpty,
        /// <summary>The Store has refused a key.</summary>
        KeyRejected,
        /// <summary>The Store is down or busy.</summary>
        StoreUnavailable,
        /// <summary>The service has asked the client to wait.</summary>
        RateLimited,
        /// <summary>Your sign-in's token is missing or was refused.</summary>
        Unauthenticated,
        /// <summary>Your sign-in's token is another player's.</summary>
        WrongPlayer,
        /// <summary>The service has no entitlement of that name.</summary>
        UnknownEntitlement,
    }

    /// <summary>What a refresh has brought.</summary>
    public enum RefreshOutcome
    {
        /// <summary>The player has something that they did not have before.</summary>
        Gained,
        /// <summary>The Store lists nothing new. The client goes on asking for ten minutes.</summary>
        NothingNew,
        /// <summary>It must wait, for the service or for the Store's limit, and then runs by itself.</summary>
        Postponed,
        /// <summary>It could not be found out. The answers say why, and the client tries again.</summary>
        Failed,
    }

    internal static class Kinds
    {
        /// <summary>"in_grace" is InGrace, no code is None, and an unknown one is Other.</summary>
        public static T Named<T>(string code)
        {
            string wanted = (code ?? "none").Replace("_", "");
            foreach (T kind in Enum.GetValues(typeof(T)))
            {
                if (string.Equals(kind.ToString(), wanted, StringComparison.OrdinalIgnoreCase))
                {
                    return kind;
                }
            }
            return default(T);
        }
    }
}
