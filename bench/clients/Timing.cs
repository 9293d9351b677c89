// Prints how long each call holds the game's thread, in microseconds: Timing
// SERVICE SIMULATOR [background]

using System;
using System.Diagnostics;
using Entitled;

internal static class Timing
{
    private const int Frames = 1000000;

    private static void Main(string[] arguments)
    {
        var keys = new SimulatorKeySource(arguments[1], "active");
        var options = new ClientOptions { Store = new FileStateStore("saves") };
        EntitledClient client = null;
        Time("make", 1, () => client = new EntitledClient(arguments[0], keys, options));
        if (arguments.Length > 2)
        {
            Time("start in the background", 1, () => client.StartAsync());
            return;
        }
        Time("start", 1, client.Start);
        Time("first get", 1, () => client.Get("pro"));
        client.WaitAsync().Wait();
        Time("get", Frames, () => client.Get("pro"));
        long before = GC.GetAllocatedBytesForCurrentThread();
        bool isEntitled = client.Get("pro").IsEntitled;
        long allocated = GC.GetAllocatedBytesForCurrentThread() - before;
        Console.WriteLine($"bytes that a get allocates\t{allocated}");
        Time("diagnostics", 1, () => client.Diagnostics());
        Time("refresh", 1, () => client.RefreshAsync());
        Time("stop", 1, client.Dispose);
        Environment.Exit(isEntitled ? 0 : 1);
    }

    private static void Time(string name, int times, Action call)
    {
        var watch = Stopwatch.StartNew();
        for (int time = 0; time < times; time++)
        {
            call();
        }
        double microseconds = watch.Elapsed.TotalMilliseconds * 1000 / times;
        Console.WriteLine(FormattableString.Invariant($"{name}\t{microseconds}"));
    }
}
