using System;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>One key of each kind. One that could not be made is empty.</summary>
    internal sealed class Keys
    {
        public Keys(string purchase, string collections)
        {
            Purchase = purchase ?? "";
            Collections = collections ?? "";
        }

        public string Purchase { get; }

        public string Collections { get; }

        public bool IsSameAs(Keys other)
        {
            return Purchase == other.Purchase && Collections == other.Collections;
        }

        public int Count => (Purchase == "" ? 0 : 1) + (Collections == "" ? 0 : 1);
    }

    /// <summary>Gets the tickets, and makes both keys side by side.</summary>
    internal sealed class KeyMaker
    {
        private static readonly TimeSpan Timeout = TimeSpan.FromSeconds(20);
        private static readonly TimeSpan WaitForTheOther = TimeSpan.FromSeconds(2);

        private readonly Service service;
        private readonly IKeySource source;
        private readonly string playerId;
        private readonly Log log;
        private readonly CancellationToken stopping;

        public KeyMaker(Service service, IKeySource source, string playerId, Log log, CancellationToken stopping)
        {
            this.service = service;
            this.source = source;
            this.playerId = playerId;
            this.log = log;
            this.stopping = stopping;
        }

        /// <summary>Null until it has made any.</summary>
        public Keys Latest { get; private set; }

        /// <summary>If one key is slow, <paramref name="use"/> gets the other alone first, and later both.</summary>
        public async Task<Reply> MakeAsync(Func<Keys, Task<Reply>> use)
        {
            Reply reply = await MakeFromNewTicketsAsync(use);
            return reply.KeyFailure?.RefusesTicket == true ? await MakeFromNewTicketsAsync(use) : reply;
        }

        private async Task<Reply> MakeFromNewTicketsAsync(Func<Keys, Task<Reply>> use)
        {
            Reply tickets = await service.GetTicketsAsync();
            if (tickets.Failure != null)
            {
                return new Reply { Failure = tickets.Failure, LacksKeys = true };
            }
            using (var deadline = CancellationTokenSource.CreateLinkedTokenSource(stopping))
            {
                deadline.CancelAfter(Timeout);
                var purchase = MakeOneAsync(KeyKind.Purchase, "purchase", tickets, deadline.Token);
                var collections = MakeOneAsync(KeyKind.Collections, "collections", tickets, deadline.Token);
                await Task.WhenAny(purchase, collections);
                await Task.WhenAny(Task.WhenAll(purchase, collections), Task.Delay(WaitForTheOther, stopping));
                stopping.ThrowIfCancellationRequested();

                Reply reply = null;
                var early = new Keys(SoFar(purchase), SoFar(collections));
                if (early.Count > 0)
                {
                    Latest = early;
                    reply = await use(early);
                }
                var all = new Keys((await purchase).Text, (await collections).Text);
                if (all.Count > early.Count)
                {
                    Latest = all;
                    reply = await use(all);
                }
                Failure missing = purchase.Result.Failure ?? collections.Result.Failure;
                reply = reply ?? new Reply { Failure = missing, LacksKeys = true };
                reply.KeyFailure = missing;
                return reply;
            }
        }

        private static string SoFar(Task<Outcome> key)
        {
            return key.Status == TaskStatus.RanToCompletion ? key.Result.Text : "";
        }

        private Task<Outcome> MakeOneAsync(KeyKind kind, string name, Reply tickets, CancellationToken deadline)
        {
            string what = $"No {name} key";
            string ticket = tickets.Body.Text(name);
            if (ticket == null)
            {
                var refused =
                    new Failure("store_unavailable", $"{what}: Entra gave the service no ticket{tickets.Trace}");
                return Task.FromResult(Outcome.Failed(log.Report(refused)));
            }
            return Outcome.OfAsync(() => source.MakeKeyAsync(kind, ticket, playerId, deadline), "key_empty", what, log,
                                   deadline, stopping);
        }
    }
}
