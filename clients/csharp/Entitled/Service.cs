using System;
using System.Linq;
using System.Net;
using System.Net.Http;
using System.Text;
using System.Threading;
using System.Threading.Tasks;
using Newtonsoft.Json;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>The service's routes. Every failure is a <see cref="Reply"/> with a problem.</summary>
    internal sealed class Service : IDisposable
    {
        private static readonly TimeSpan Timeout = TimeSpan.FromSeconds(20);

        private readonly string address;
        private readonly ClientOptions options;
        private readonly ServiceClock clock;
        private readonly Schedule schedule;
        private readonly CancellationToken stopping;
        private readonly HttpClient http;

        public Service(Uri address, ClientOptions options, ServiceClock clock, Schedule schedule,
                       CancellationToken stopping)
        {
            this.address = address.AbsoluteUri.TrimEnd('/');
            this.options = options;
            this.clock = clock;
            this.schedule = schedule;
            this.stopping = stopping;
            // A captive portal's redirect must not be sent the keys.
            var handler =
                options.Http ?? new HttpClientHandler { AllowAutoRedirect = false, UseProxy = !address.IsLoopback };
            http = new HttpClient(handler, disposeHandler: options.Http == null);
            http.DefaultRequestHeaders.ExpectContinue = false;
            http.MaxResponseContentBufferSize = 4 << 20;
        }

        public Task<Reply> GetTicketsAsync()
        {
            return AskAsync(HttpMethod.Get, "/v1/tickets", null, "expires_at");
        }

        public Task<Reply> CheckAsync(Keys keys, Occasion occasion)
        {
            return AskAsync(HttpMethod.Post, "/v1/check", BodyWith(keys, occasion), "entitlements");
        }

        public Task<Reply> LinkAsync(Keys keys, Occasion occasion)
        {
            var body = BodyWith(keys, occasion);
            body["token"] = true;
            return AskAsync(HttpMethod.Put, "/v1/customers/me/keys", body, "entitlements");
        }

        public Task<Reply> ReadAsync(Occasion occasion)
        {
            string query = occasion == Occasion.Refresh ? "?token=true&refresh=true" : "?token=true";
            return AskAsync(HttpMethod.Get, "/v1/customers/me/entitlements" + query, null, "entitlements");
        }

        public void Dispose()
        {
            http.Dispose();
        }

        // A missing key is sent as an empty one. Left out of a link, it would count as owning nothing.
        private static JObject BodyWith(Keys keys, Occasion occasion)
        {
            var body = new JObject();
            body["keys"] = new JArray(keys.Purchase, keys.Collections);
            body["refresh"] = occasion == Occasion.Refresh;
            return body;
        }

        private async Task<Reply> AskAsync(HttpMethod method, string path, JObject body, string expectedMember)
        {
            Reply reply;
            using (var request = new HttpRequestMessage(method, address + path)) using (
                var deadline = CancellationTokenSource.CreateLinkedTokenSource(stopping))
            {
                deadline.CancelAfter(Timeout);
                if (body != null)
                {
                    request.Content =
                        new StringContent(body.ToString(Formatting.None), Encoding.UTF8, "application/json");
                }
                bool isSignedIn = await AddTokenAsync(request, deadline.Token);
                reply = isSignedIn ? await SendAsync(request, expectedMember, deadline.Token)
                                   : Reply.Failed("unauthenticated");
            }
            stopping.ThrowIfCancellationRequested();
            schedule.Note(reply);
            return reply;
        }

        private async Task<bool> AddTokenAsync(HttpRequestMessage request, CancellationToken deadline)
        {
            if (options.PlayerToken == null)
            {
                return true;
            }
            string token = await Guard.TextAsync(() => options.PlayerToken(deadline), options, deadline);
            bool isUsable = token != "" && !token.Any(char.IsControl);
            return isUsable && request.Headers.TryAddWithoutValidation("Authorization", "Bearer " + token);
        }

        private async Task<Reply> SendAsync(HttpRequestMessage request, string expectedMember,
                                            CancellationToken deadline)
        {
            try
            {
                using (var response = await http.SendAsync(request, deadline))
                {
                    var body = Json.Parse(Encoding.UTF8.GetString(await response.Content.ReadAsByteArrayAsync()));
                    // A captive portal answers 200 too.
                    if (response.StatusCode == HttpStatusCode.OK && body[expectedMember] != null)
                    {
                        clock.Set(response.Headers.Date);
                        return Reply.From(body);
                    }
                    var failed = Reply.Failed(body.Text("code") ?? "invalid_reply");
                    var retryAfter = response.Headers.RetryAfter;
                    failed.RetryAfter =
                        (retryAfter?.Delta ?? retryAfter?.Date - response.Headers.Date)?.TotalSeconds ?? 0;
                    return failed;
                }
            }
            catch (Exception error)
            {
                stopping.ThrowIfCancellationRequested();
                Guard.Report(error, options);
                return Reply.Failed("no_connection");
            }
        }
    }
}
