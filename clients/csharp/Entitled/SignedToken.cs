using System;
using System.Text;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>The signed verdicts. They are not verified here: their times only say when to get new ones.</summary>
    internal sealed class SignedToken
    {
        // Making a client does not load the JSON library, which takes long.
        public static readonly SignedToken None = new SignedToken();

        private SignedToken()
        {
            Text = "";
        }

        public SignedToken(string text)
        {
            Text = text ?? "";
            var claims = ClaimsOf(Text);
            Customer = claims.Text("sub");
            ExpiresAt = claims.Number("exp");
            RenewAt = ExpiresAt - (ExpiresAt - claims.Number("iat")) / 4;
        }

        public string Text { get; }

        /// <summary>Whose they are, by the service's id. Null if there are none.</summary>
        public string Customer { get; }

        public double ExpiresAt { get; }

        public double RenewAt { get; }

        /// <summary>Of any JWT. Empty for anything else.</summary>
        public static JObject ClaimsOf(string token)
        {
            return Json.Parse(Payload(token));
        }

        private static string Payload(string token)
        {
            string[] parts = token.Split('.');
            if (parts.Length != 3)
            {
                return "";
            }
            string base64 = parts[1].Replace('-', '+').Replace('_', '/');
            try
            {
                return Encoding.UTF8.GetString(
                    Convert.FromBase64String(base64.PadRight((base64.Length + 3) / 4 * 4, '=')));
            }
            catch (FormatException)
            {
                return "";
            }
        }
    }
}
