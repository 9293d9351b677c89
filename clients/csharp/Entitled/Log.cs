using System;
using System.Collections.Generic;
using System.Diagnostics;
using System.Linq;

namespace Entitled
{
    /// <summary>Tells the game of each failure, and keeps the latest for the diagnostics.</summary>
    internal sealed class Log
    {
        private const int MostKept = 20;

        private readonly Action<Exception> onError;
        private readonly Stopwatch sinceLaunch = Stopwatch.StartNew();
        private readonly Queue<string> latest = new Queue<string>();

        public Log(Action<Exception> onError)
        {
            this.onError = onError;
        }

        public Failure Report(Failure failure, Exception thrown = null)
        {
            string line = $"{failure.Problem}: {failure.Cause}";
            lock (latest)
            {
                latest.Enqueue($"after {sinceLaunch.Elapsed.TotalSeconds:F0} s, {line}");
                if (latest.Count > MostKept)
                {
                    latest.Dequeue();
                }
            }
            // What was thrown is passed on as it is, unless there is a hint to add.
            bool saysAll = thrown != null && Hint.For(thrown.GetBaseException().HResult) == null;
            try
            {
                onError?.Invoke(saysAll ? thrown : new Exception(line, thrown));
            }
            catch (Exception)
            {
                // There is nobody left to tell.
            }
            return failure;
        }

        public Failure Report(string problem, string what, Exception thrown)
        {
            return Report(Failure.Thrown(problem, what, thrown), thrown);
        }

        public List<string> Latest()
        {
            lock (latest)
            {
                return latest.ToList();
            }
        }
    }
}
