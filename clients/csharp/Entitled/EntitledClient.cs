using System;
using System.Collections.Generic;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>Knows what one player is entitled to, and keeps that up to date in the background.</summary>
    public sealed class EntitledClient : IDisposable
    {
        private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(250);

        private readonly ClientOptions options;
        private readonly PlayerState state;
        private readonly Service service;
        private readonly Func<Occasion, Task<Reply>> ask;
        private readonly Schedule schedule = new Schedule();
        private readonly ShownAnswers shown = new ShownAnswers();
        private readonly CancellationTokenSource stopping = new CancellationTokenSource();
        private readonly object gate = new object();
        private SynchronizationContext listenersThread;
        private Task loop;
        private bool isRefreshWanted;
        private volatile bool isAsking;
        private volatile SignedToken token = new SignedToken(null);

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
            state = new PlayerState(this.options);
            service = new Service(uri, this.options, state.Clock, schedule, stopping.Token);
            var maker = new KeyMaker(service, keys, this.options, stopping.Token);
            if (this.options.PlayerToken == null)
            {
                ask = new ByKey(service, maker, state, ShowGains).AskAsync;
            }
            else
            {
                ask = new ByPlayer(service, maker, state, ShowGains).AskAsync;
            }
        }

        /// <summary>Gives an entitlement's name and new answer, on the thread that started the client if it is a
        /// UI's.</summary>
        public event Action<string, Answer> Changed;

        /// <summary>Whether the client is waiting for the service, as for a spinner.</summary>
        public bool IsAsking => isAsking;

        /// <summary>The verdicts, signed for your servers. Null when checking by key, or once they have
        /// expired.</summary>
        public string SignedVerdict
        {
            get {
                SignedToken current = token;
                return state.Clock.Now() < current.ExpiresAt ? current.Text : null;
            }
        }

        /// <summary>Loads the saved answers, and then asks the service in the background.</summary>
        public void Start()
        {
            lock (gate)
            {
                if (loop != null || stopping.IsCancellationRequested)
                {
                    return;
                }
                listenersThread = SynchronizationContext.Current;
                state.Load();
                Show(new Reply());
                isAsking = true;
                loop = Task.Run(() => RunAsync());
            }
        }

        /// <summary>Never waits and never throws.</summary>
        public Answer Get(string entitlement)
        {
            return shown.Get(entitlement, state.Clock.Now());
        }

        /// <summary>For after a purchase, and for "Restore purchases". If it fails, it is tried again later.</summary>
        public Task RefreshAsync(CancellationToken cancellation = default(CancellationToken))
        {
            lock (gate)
            {
                isRefreshWanted = true;
                isAsking = loop != null && !stopping.IsCancellationRequested;
            }
            return WaitAsync(cancellation);
        }

        /// <summary>Ends once the client is no longer asking. Cancelling ends only the wait.</summary>
        public async Task WaitAsync(CancellationToken cancellation = default(CancellationToken))
        {
            while (isAsking && !stopping.IsCancellationRequested)
            {
                await Task.Delay(20, cancellation).ConfigureAwait(false);
            }
        }

        /// <summary>Stops, and removes all that is saved of the player. The next player needs a new client.</summary>
        public async Task SignOutAsync()
        {
            Dispose();
            await(loop ?? Task.CompletedTask).ConfigureAwait(false);
            token = new SignedToken(null);
            shown.Show(new Dictionary<string, Answer>(), null);
            Tell();
            options.Store.Delete(options.PlayerId);
        }

        /// <summary>Stops asking. What is saved stays.</summary>
        public void Dispose()
        {
            stopping.Cancel();
        }

        private static bool IsSafe(Uri address)
        {
            return address.Scheme == "https" || (address.Scheme == "http" && address.IsLoopback);
        }

        private async Task RunAsync()
        {
            try
            {
                while (true)
                {
                    Tell();
                    Occasion? due = TakeDueRound();
                    if (due != null)
                    {
                        await RunRoundAsync(due.Value);
                    }
                    else
                    {
                        await Task.Delay(Tick, stopping.Token);
                    }
                }
            }
            catch (OperationCanceledException)
            {
                isAsking = false;
                service.Dispose();
            }
        }

        private Occasion? TakeDueRound()
        {
            lock (gate)
            {
                double now = state.Clock.Now();
                bool isRefreshDue = isRefreshWanted && now >= schedule.NotBefore;
                isRefreshWanted &= !isRefreshDue;
                isAsking = isRefreshDue || now >= schedule.NextAt;
                if (!isAsking)
                {
                    return null;
                }
                return isRefreshDue ? Occasion.Refresh : Occasion.Routine;
            }
        }

        private async Task RunRoundAsync(Occasion occasion)
        {
            Reply latest;
            try
            {
                latest = await ask(occasion);
            }
            catch (Exception error)
            {
                stopping.Token.ThrowIfCancellationRequested();
                Guard.Report(error, options);
                latest = Reply.Failed("internal");
            }
            schedule.EndRound(latest, occasion, state.Token, state.Clock.Now());
            state.Save();
            Show(latest);
        }

        private void Show(Reply latest)
        {
            token = state.Token;
            shown.Show(state.Answers(latest), latest.Problem);
        }

        private void ShowGains()
        {
            token = state.Token;
            shown.ShowGains(state.Answers(new Reply()), state.Clock.Now());
            Tell();
        }

        private void Tell()
        {
            foreach (string name in shown.TakeChanges(state.Clock.Now()))
            {
                Answer answer = Get(name);
                SendOrPostCallback tell =
                    _ => Guard.Run(() => Changed?.Invoke(name, answer), options);
                if (listenersThread == null)
                {
                    tell(null);
                }
                else
                {
                    Guard.Run(() => listenersThread.Post(tell, null), options);
                }
            }
        }
    }
}
