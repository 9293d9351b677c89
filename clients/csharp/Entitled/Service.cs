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
    /// <summary>The service's routes. Every failure is a <see cref="Reply"/> with a problem, and is logged.</summary>
    internal sealed class Service : IDisposable
    {
        public const string UserAgent = "entitled-csharp/0.1.0";
        private static readonly TimeSpan Timeout = TimeSpan.FromSeconds(20);

        private readonly ClientOptions options;
        private readonly PlayerState state;
        private readonly Schedule schedule;
        private readonly Log log;
        private readonly CancellationToken stopping;
        private readonly Identity identity;
        private readonly HttpClient http;

        public Service(ClientOptions options, PlayerState state, Schedule schedule, Log log, CancellationToken stopping)
        {
            this.options = options;
            this.state = state;
            this.schedule = schedule;
            this.log = log;
            this.stopping = stopping;
            identity = new Identity(options.PlayerId);
            // A captive portal's redirect must not be sent the keys.
            bool isLocal = new Uri(options.Address).IsLoopback;
            var handler = options.Http ?? new HttpClientHandler { AllowAutoRedirect = false, UseProxy = !isLocal };
            http = new HttpClient(handler, disposeHandler: options.Http == null);
            http.DefaultRequestHeaders.ExpectContinue = false;
            http.DefaultRequestHeaders.Add("User-Agent", UserAgent);
            http.MaxResponseContentBufferSize = 4 << 20;
        }

        public Task<Reply> GetTicketsAsync()
        {
            return AskInRoundAsync(HttpMethod.Get, "/v1/tickets", null, "expires_at");
        }

        public async Task<Reply> CheckAsync(Keys keys, Occasion occasion)
        {
            var body = BodyWith(keys, occasion);
            body["token"] = true;
            Reply reply = await AskAsync(HttpMethod.Post, "/v1/check", body, "entitlements");
            // A replica that has started without its database can decide, but not sign.
            if (reply.Problem == "database_unavailable")
            {
                reply = await AskAsync(HttpMethod.Post, "/v1/check", BodyWith(keys, occasion), "entitlements");
            }
            schedule.Note(reply);
            return reply;
        }

        public Task<Reply> LinkAsync(Keys keys, Occasion occasion)
        {
            var body = BodyWith(keys, occasion);
            body["token"] = true;
            return AskInRoundAsync(HttpMethod.Put, "/v1/customers/me/keys", body, "entitlements");
        }

        public Task<Reply> ReadAsync(Occasion occasion)
        {
            string query = occasion == Occasion.Routine ? "?token=true" : "?token=true&refresh=true";
            return AskInRoundAsync(HttpMethod.Get, "/v1/customers/me/entitlements" + query, null, "entitlements");
        }

        public Task<Reply> ReadBalancesAsync()
        {
            return AskAsync(HttpMethod.Get, "/v1/customers/me/consumables", null, "consumables");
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
            body["refresh"] = occasion != Occasion.Routine;
            return body;
        }

        private async Task<Reply> AskInRoundAsync(HttpMethod method, string path, JObject body, string expectedMember)
        {
            Reply reply = await AskAsync(method, path, body, expectedMember);
            schedule.Note(reply);
            return reply;
        }

        private async Task<Reply> AskAsync(HttpMethod method, string path, JObject body, string expectedMember)
        {
            var request = new HttpRequestMessage(method, options.Address + path);
            if (body != null)
            {
                request.Content = new StringContent(body.ToString(Formatting.None), Encoding.UTF8, "application/json");
            }
            string what = $"{method} {path}";
            using (var deadline = CancellationTokenSource.CreateLinkedTokenSource(stopping))
            {
                deadline.CancelAfter(Timeout);
                Failure unsigned = options.PlayerToken == null ? null : await AddTokenAsync(request, deadline.Token);
                if (unsigned != null)
                {
                    return new Reply { Failure = unsigned };
                }
                try
                {
                    using (var response = await http.SendAsync(request, deadline.Token))
                    {
                        var json = Json.Parse(Encoding.UTF8.GetString(await response.Content.ReadAsByteArrayAsync()));
                        stopping.ThrowIfCancellationRequested();
                        return Read(what, response, json, expectedMember);
                    }
                }
                catch (Exception error)
                {
                    stopping.ThrowIfCancellationRequested();
                    var cause =
                        deadline.IsCancellationRequested ? new TimeoutException("No answer within 20 s.") : error;
                    return new Reply { Failure = log.Report("no_connection", what, cause) };
                }
            }
        }

        // Null if it has been added.
        private async Task<Failure> AddTokenAsync(HttpRequestMessage request, CancellationToken deadline)
        {
            const string what = "No token from PlayerToken";
            var token = await Outcome.OfAsync(() => options.PlayerToken(deadline), "unauthenticated", what, log,
                                              deadline, stopping);
            if (token.Failure != null)
            {
                return token.Failure;
            }
            if (token.Text.Any(char.IsControl))
            {
                return log.Report(new Failure("unauthenticated", $"{what}: it has a line break in it"));
            }
            if (!identity.OwnsToken(token.Text, state.Token))
            {
                return WrongPlayer();
            }
            request.Headers.TryAddWithoutValidation("Authorization", "Bearer " + token.Text);
            return null;
        }

        private Failure WrongPlayer()
        {
            return log.Report(new Failure(
                "wrong_player", "PlayerToken gives another player's token. Each player needs a client of their own"));
        }

        private Reply Read(string what, HttpResponseMessage response, JObject body, string expectedMember)
        {
            response.Headers.TryGetValues("X-Request-Id", out var ids);
            string id = body.Text("request_id") ?? ids?.FirstOrDefault();
            string trace = id == null ? "" : $" (request_id {id})";
            // A captive portal answers 200 too.
            if (response.StatusCode != HttpStatusCode.OK || body[expectedMember] == null)
            {
                string detail = body.Text("detail") ?? "This is no reply of the service.";
                var failed = Reply.Failed(body.Text("code") ?? "invalid_reply",
                                          $"{what}: HTTP {(int)response.StatusCode}{trace}. {detail}");
                var retryAfter = response.Headers.RetryAfter;
                failed.RetryAfter = (retryAfter?.Delta ?? retryAfter?.Date - response.Headers.Date)?.TotalSeconds ?? 0;
                log.Report(failed.Failure);
                return failed;
            }
            if (options.PlayerToken != null && !identity.OwnsAnswer(new SignedToken(body.Text("token")), state.Token))
            {
                return new Reply { Failure = WrongPlayer() };
            }
            state.Clock.Set(response.Headers.Date);
            Reply reply = Reply.From(body);
            reply.Trace = trace;
            // Why a key is empty has been logged already.
            foreach (var undecided in reply.Undecided.Where(entry => entry.Value != "key_empty"))
            {
                log.Report(reply.FailureWith(undecided.Key));
            }
            return reply;
        }
    }
}
