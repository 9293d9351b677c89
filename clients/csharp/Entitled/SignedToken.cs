using System;
using System.Text;

namespace Entitled
{
    /// <summary>The signed verdicts. They are not verified here: their times only say when to get new ones.</summary>
    internal sealed class SignedToken
    {
        public SignedToken(string text)
        {
            Text = text ?? "";
            var claims = Json.Parse(Payload(Text));
            ExpiresAt = claims.Number("exp");
            RenewAt = ExpiresAt - (ExpiresAt - claims.Number("iat")) / 4;
        }

        public string Text { get; }

        public double ExpiresAt { get; }

        public double RenewAt { get; }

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
