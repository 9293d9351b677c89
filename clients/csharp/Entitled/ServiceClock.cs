using System;
using System.Diagnostics;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>The service's time, in seconds since 1970. Only the service can set it back.</summary>
    internal sealed class ServiceClock
    {
        private const double LargestDrift = 300;

        private readonly object gate = new object();
        private readonly Func<DateTimeOffset> device;
        private readonly Stopwatch sinceLastLook = Stopwatch.StartNew();
        private double now;
        private double lastDeviceTime;
        // How far the service was ahead of the device when it last answered.
        private double offset;

        public ServiceClock(Func<DateTimeOffset> device)
        {
            this.device = device;
        }

        public double Now()
        {
            lock (gate)
            {
                double deviceTime = DeviceTime();
                double passed = sinceLastLook.Elapsed.TotalSeconds;
                // A clock that has been set back still shows how long the game was closed.
                if (deviceTime + offset < now - LargestDrift)
                {
                    passed = Math.Max(passed, deviceTime - lastDeviceTime);
                }
                now = Math.Max(now + passed, deviceTime + offset);
                lastDeviceTime = deviceTime;
                sinceLastLook.Restart();
                return now;
            }
        }

        /// <summary>A reply without a date leaves only the device's clock to go by.</summary>
        public void Set(DateTimeOffset? serviceTime)
        {
            lock (gate)
            {
                lastDeviceTime = DeviceTime();
                now = serviceTime?.ToUnixTimeSeconds() ?? lastDeviceTime;
                offset = now - lastDeviceTime;
                sinceLastLook.Restart();
            }
        }

        public JObject ToJson()
        {
            lock (gate)
            {
                var json = new JObject();
                json["now"] = Now();
                json["device_time"] = lastDeviceTime;
                json["offset"] = offset;
                return json;
            }
        }

        public void Restore(JToken json)
        {
            lock (gate)
            {
                now = json.Number("now");
                lastDeviceTime = json.Number("device_time");
                offset = json.Number("offset");
            }
        }

        private double DeviceTime()
        {
            return device().ToUnixTimeMilliseconds() / 1000.0;
        }
    }
}
