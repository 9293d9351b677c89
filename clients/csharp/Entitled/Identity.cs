using System.Linq;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>Notices when the game's sign-in begins to give another player's tokens.</summary>
    internal sealed class Identity
    {
        private readonly string playerId;
        private bool tokensNameThePlayer;
        // The game's id for the player need not be in the token. Then the first token and answer say who it is.
        private string subject;
        private string customer;

        public Identity(string playerId)
        {
            this.playerId = playerId;
        }

        /// <summary>Asked before sending, since a link would give this PC's purchases to the other player.</summary>
        public bool OwnsToken(string token, SignedToken saved)
        {
            JObject claims = SignedToken.ClaimsOf(token);
            if (claims.Count == 0)
            {
                // The service will refuse it.
                return true;
            }
            bool namesThePlayer = claims.PropertyValues().Any(value => value is JValue && value.ToString() == playerId);
            tokensNameThePlayer |= namesThePlayer || saved.Customer == playerId;
            return (namesThePlayer || !tokensNameThePlayer) && IsFirstOrSame(ref subject, claims["sub"]?.ToString());
        }

        public bool OwnsAnswer(SignedToken signed, SignedToken saved)
        {
            if (saved.Customer == playerId)
            {
                customer = playerId;
            }
            return IsFirstOrSame(ref customer, signed.Customer);
        }

        private static bool IsFirstOrSame(ref string first, string id)
        {
            first = first ?? id;
            return id == null || id == first;
        }
    }
}
