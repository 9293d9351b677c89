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

        public int Count => (Purchase == "" ? 0 : 1) + (Collections == "" ? 0 : 1);
    }

    /// <summary>Gets the tickets, and makes both keys side by side.</summary>
    internal sealed class KeyMaker
    {
        private static readonly TimeSpan Timeout = TimeSpan.FromSeconds(20);
        private static readonly TimeSpan WaitForTheOther = TimeSpan.FromSeconds(2);

        private readonly Service service;
        private readonly IKeySource source;
        private readonly ClientOptions options;
        private readonly CancellationToken stopping;

        public KeyMaker(Service service, IKeySource source, ClientOptions options, CancellationToken stopping)
        {
            this.service = service;
            this.source = source;
            this.options = options;
            this.stopping = stopping;
        }

        /// <summary>If one key is slow, <paramref name="use"/> gets the other alone first, and later both.</summary>
        public async Task<Reply> MakeAsync(Func<Keys, Task<Reply>> use)
        {
            Reply tickets = await service.GetTicketsAsync();
            Reply reply = Reply.Failed(tickets.Problem ?? "key_empty");
            reply.LacksKeys = true;

            using (var deadline = CancellationTokenSource.CreateLinkedTokenSource(stopping))
            {
                deadline.CancelAfter(Timeout);
                var purchase = MakeOneAsync(KeyKind.Purchase, tickets.Body.Text("purchase"), deadline.Token);
                var collections = MakeOneAsync(KeyKind.Collections, tickets.Body.Text("collections"), deadline.Token);
                var both = Task.WhenAll(purchase, collections);
                await Task.WhenAny(purchase, collections);
                await Task.WhenAny(both, Task.Delay(WaitForTheOther, stopping));

                var early = new Keys(SoFar(purchase), SoFar(collections));
                if (early.Count > 0)
                {
                    reply = await use(early);
                }
                var all = new Keys(await purchase, await collections);
                if (all.Count > early.Count)
                {
                    reply = await use(all);
                }
            }
            stopping.ThrowIfCancellationRequested();
            return reply;
        }

        private static string SoFar(Task<string> key)
        {
            return key.IsCompleted ? key.Result : "";
        }

        private Task<string> MakeOneAsync(KeyKind kind, string ticket, CancellationToken deadline)
        {
            if (ticket == null)
            {
                return Task.FromResult("");
            }
            return Guard.TextAsync(() => source.MakeKeyAsync(kind, ticket, options.PlayerId, deadline), options,
                                   deadline);
        }
    }
}
