using System;
using System.Collections.Generic;
using System.Linq;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>Knows what one player is entitled to, and keeps that up to date in the background.</summary>
    public sealed class EntitledClient : IDisposable
    {
        private readonly ClientOptions options;
        private readonly Log log;
        private readonly Worker worker;
        private readonly CancellationTokenSource stopping = new CancellationTokenSource();
        private readonly object gate = new object();
        private SynchronizationContext listenersThread;
        private Task loading = Task.CompletedTask;
        private volatile Task loop;
        private volatile bool isStopped;

        /// <summary>Asks nothing yet: call <see cref="Start"/>.</summary>
        /// <exception cref="ArgumentException">The address is not HTTPS, or a token comes without a player
        /// id.</exception>
        public EntitledClient(string address, IKeySource keys, ClientOptions options = null)
        {
            if (!Uri.TryCreate(address, UriKind.Absolute, out var uri) || !IsSafe(uri))
            {
                throw new ArgumentException("Expected an https:// address, or http:// on this machine.",
                                            nameof(address));
            }
            this.options = (options ?? new ClientOptions()).Completed(uri);
            log = new Log(this.options.OnError);
            worker = new Worker(this.options, keys, log, () => Tell(evenIfStopped: false), stopping.Token);
        }

        /// <summary>Gives an entitlement's name and new answer, on the thread that started the client if it is a
        /// UI's.</summary>
        public event Action<string, Answer> Changed;

        /// <summary>Whether the client is waiting for the service, as for a spinner.</summary>
        public bool IsAsking => IsRunning && worker.Wishes.IsAsking;

        /// <summary>The service's id for the player. Without a sign-in it is their guest's, and null until they have
        /// bought something.</summary>
        public string CustomerId => worker.Credentials.CustomerId;

        /// <summary>The verdicts, signed for your servers. Null until the service has given them, and once they have
        /// expired.</summary>
        public string SignedVerdict
        {
            get {
                SignedToken current = worker.Credentials.Token;
                return worker.Clock.Now() < current.ExpiresAt ? current.Text : null;
            }
        }

        private bool IsRunning => loop?.IsCompleted == false && !isStopped;

        /// <summary>Reads the saved answers on this thread, and then asks the service in the background.</summary>
        public void Start()
        {
            Launch(isInBackground: false);
        }

        /// <summary>The same without holding this thread. Once it has ended, the saved answers are there.</summary>
        public Task StartAsync()
        {
            Launch(isInBackground: true);
            return loading;
        }

        /// <summary>Never waits and never throws. Listeners hear of this name from then on, even if the service never
        /// gives it. Only the first call for a name allocates.</summary>
        public Answer Get(string entitlement)
        {
            worker.Shown.Watch(entitlement);
            return worker.Shown.Get(entitlement, worker.Clock.Now());
        }

        /// <summary>For after a purchase, and for "Restore purchases". Cancelling ends only the wait.</summary>
        public async Task<RefreshOutcome> RefreshAsync(CancellationToken cancellation = default(CancellationToken))
        {
            worker.Wishes.WantRefresh(worker.Shown.Holdings(worker.Clock.Now()));
            await WaitAsync(cancellation).ConfigureAwait(false);
            return isStopped || worker.Saves.IsSignedOut ? RefreshOutcome.Failed : worker.Wishes.Outcome;
        }

        /// <summary>Says that the game has resumed, or that the network is back. The client then asks within
        /// seconds.</summary>
        public void Resume()
        {
            worker.Wishes.NoteResume();
        }

        /// <summary>Ends once the client is no longer asking. Cancelling ends only the wait.</summary>
        public async Task WaitAsync(CancellationToken cancellation = default(CancellationToken))
        {
            while (IsAsking)
            {
                await Task.Delay(20, cancellation).ConfigureAwait(false);
            }
        }

        /// <summary>Asks the Store for the player's consumables. It needs a sign-in. Cancelling ends only the
        /// wait.</summary>
        public async Task<Balances> GetBalancesAsync(CancellationToken cancellation = default(CancellationToken))
        {
            if (options.PlayerToken == null)
            {
                return new Balances(Reply.Failed("unauthenticated", "Balances need a PlayerToken"));
            }
            Task<Balances> reading = worker.Wishes.WantBalances();
            while (IsRunning && !reading.IsCompleted)
            {
                await Task.Delay(20, cancellation).ConfigureAwait(false);
            }
            return reading.IsCompleted ? reading.Result
                                       : new Balances(Reply.Failed("stopped", "The client is not running"));
        }

        /// <summary>A text for a support ticket: the answers, and the latest failures. It has no key or
        /// token.</summary>
        public string Diagnostics()
        {
            var address = new Uri(options.Address);
            var lines = new List<string> {
                $"{Service.UserAgent}, asking {address.Scheme}://{address.Authority}{address.AbsolutePath}",
                $"Player: {options.PlayerId}, {(options.PlayerToken == null ? "by key" : "signed in")}",
                $"Customer id: {CustomerId ?? "none"}",
                $"The device's clock is ahead by {Math.Round(worker.Clock.DeviceIsAheadBy()):F0} s",
            };
            lines.AddRange(worker.Shown.Names.OrderBy(name => name).Select(name => $"{name}: {Describe(Get(name))}"));
            lines.AddRange(log.Latest());
            return string.Join("\n", lines) + "\n";
        }

        /// <summary>The Store account's keys, one a line, for `entitled doctor`. Whoever has them can use the account's
        /// purchases, so never post them. Empty if none has been made.</summary>
        public string ExportKeys()
        {
            Keys keys = worker.Keys;
            return string.Concat(
                new[] { keys.Purchase, keys.Collections }.Where(key => key != "").Select(key => key + "\n"));
        }

        /// <summary>Stops, and removes all that is saved of the player. The next player needs a new client.</summary>
        public async Task SignOutAsync()
        {
            Dispose();
            await(loop ?? Task.CompletedTask).ConfigureAwait(false);
            worker.Forget(null);
            Tell(evenIfStopped: true);
            await Task.Run(() => worker.Saves.Remove()).ConfigureAwait(false);
        }

        /// <summary>Stops asking, and telling listeners. What is saved stays.</summary>
        public void Dispose()
        {
            isStopped = true;
            // Cancelling runs whatever waits, which must not be done on the game's thread. Nor in the pool:
            // Mono can take a minute to quit if that has just been woken.
            new Thread(() => stopping.Cancel()) { IsBackground = true }.Start();
        }

        private static bool IsSafe(Uri address)
        {
            return address.Scheme == "https" || (address.Scheme == "http" && address.IsLoopback);
        }

        private static string Describe(Answer answer)
        {
            Verdict verdict = answer.Verdict;
            string access =
                answer.Access == Access.NotEntitled ? "not entitled" : answer.Access.ToString().ToLowerInvariant();
            var parts = new[] { access, verdict?.Status, verdict?.PurchaseId,
                                verdict == null || answer.IsFresh ? null : "saved", answer.Problem };
            return string.Join(", ", parts.Where(part => part != null));
        }

        private void Launch(bool isInBackground)
        {
            lock (gate)
            {
                if (loop != null || isStopped)
                {
                    return;
                }
                listenersThread = SynchronizationContext.Current;
                worker.Wishes.Launch();
                if (isInBackground)
                {
                    loading = Task.Run(() => worker.Load());
                }
                else
                {
                    worker.Load();
                }
                loop = loading
                           .ContinueWith(
                               _ => worker.RunAsync(), TaskScheduler.Default)
                           .Unwrap();
            }
        }

        private void Tell(bool evenIfStopped)
        {
            foreach (var change in worker.Shown.TakeChanges(worker.Clock.Now()))
            {
                // The client may stop while this waits for the game's thread.
                SendOrPostCallback tell =
                    _ =>
                {
                    if (evenIfStopped || !isStopped)
                    {
                        Guard(() => Changed?.Invoke(change.Key, change.Value));
                    }
                };
                if (listenersThread == null)
                {
                    tell(null);
                }
                else
                {
                    Guard(() => listenersThread.Post(tell, null));
                }
            }
        }

        private void Guard(Action action)
        {
            try
            {
                action();
            }
            catch (Exception error)
            {
                log.Report("listener", "A listener has failed", error);
            }
        }
    }
}
