using System.Net.Http;
using System.Text;
using System.Threading;
using System.Threading.Tasks;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>Keys for an account of the simulated Store, to develop without a real one.</summary>
    public sealed class SimulatorKeySource : IKeySource
    {
        private static readonly HttpClient Http = new HttpClient(new HttpClientHandler { UseProxy = false });
        private readonly string address;
        private readonly string account;

        /// <summary>Takes the simulator's address, and the name of one of its accounts.</summary>
        public SimulatorKeySource(string address, string account)
        {
            this.address = address.TrimEnd('/');
            this.account = account;
        }

        /// <inheritdoc/>
        public async Task<string> MakeKeyAsync(KeyKind kind, string ticket, string playerId,
                                               CancellationToken cancellation)
        {
            string path =
                kind == KeyKind.Purchase ? "/purchase/v7.0/users/me/keys" : "/collections/v7.0/beneficiaries/me/keys";
            var body = new JObject();
            body["serviceTicket"] = ticket;
            body["publisherUserId"] = playerId;

            var request = new HttpRequestMessage(HttpMethod.Post, address + path);
            request.Headers.Add("Authorization", "XBL3.0 x=" + account);
            request.Content = new StringContent(body.ToString(), Encoding.UTF8, "application/json");
            using (var response = await Http.SendAsync(request, cancellation))
            {
                var reply = Json.Parse(await response.Content.ReadAsStringAsync());
                string refusal = $"The simulator answered HTTP {(int)response.StatusCode} for the account {account}.";
                return reply.Text("key") ?? throw new HttpRequestException(refusal);
            }
        }
    }
}
