using System;
using System.Threading;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>Calls into the game's code, which may throw or never return.</summary>
    internal static class Guard
    {
        public static void Run(Action action, ClientOptions options)
        {
            try
            {
                action();
            }
            catch (Exception error)
            {
                Report(error, options);
            }
        }

        /// <summary>Empty if it fails, or has not ended by the deadline.</summary>
        public static async Task<string> TextAsync(Func<Task<string>> make, ClientOptions options,
                                                   CancellationToken deadline)
        {
            try
            {
                var making = Task.Run(make);
                await Task.WhenAny(making, Task.Delay(Timeout.Infinite, deadline));
                return making.IsCompleted ? await making ?? "" : "";
            }
            catch (Exception error)
            {
                Report(error, options);
                return "";
            }
        }

        public static void Report(Exception error, ClientOptions options)
        {
            try
            {
                options.OnError?.Invoke(error);
            }
            catch (Exception)
            {
                // There is nobody left to tell.
            }
        }
    }
}
