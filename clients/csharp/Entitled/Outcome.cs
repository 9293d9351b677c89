using System;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>A text from the game's code, which may throw or never return; or why there is none.</summary>
    internal sealed class Outcome
    {
        private Outcome(string text, Failure failure)
        {
            Text = text;
            Failure = failure;
        }

        /// <summary>Empty if it failed.</summary>
        public string Text { get; }

        public Failure Failure { get; }

        public static Outcome Failed(Failure failure)
        {
            return new Outcome("", failure);
        }

        public static async Task<Outcome> OfAsync(Func<Task<string>> make, string problem, string what, Log log,
                                                  CancellationToken deadline, CancellationToken stopping)
        {
            var making = Task.Run(make);
            await Task.WhenAny(making, Task.Delay(Timeout.Infinite, deadline));
            stopping.ThrowIfCancellationRequested();
            if (!making.IsCompleted || (making.IsCanceled && deadline.IsCancellationRequested))
            {
                return Failed(log.Report(new Failure(problem, $"{what}: it did not come in time", Advice.TryLater)));
            }
            try
            {
                string text = await making;
                bool isEmpty = string.IsNullOrEmpty(text);
                return isEmpty ? Failed(log.Report(new Failure(problem, $"{what}: it came back empty, with no error")))
                               : new Outcome(text, null);
            }
            catch (Exception error)
            {
                return Failed(log.Report(problem, what, error));
            }
        }
    }
}
