using System;
using System.Diagnostics;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>The service's time, in seconds since 1970, as well as a device's clock can tell it.</summary>
    internal sealed class ServiceClock
    {
        private const double LargestDrift = 300;
        private const double ShortestLeap = 7 * 24 * 3600;

        private readonly object gate = new object();
        private readonly Func<DateTimeOffset> device;
        private readonly Stopwatch steady = Stopwatch.StartNew();
        private double lastSteadyTime;
        private double lastDeviceTime = double.MaxValue;
        private double now;
        private double elapsed;
        // The service's time when it last answered, and how far it was ahead of the device then.
        private double answeredAt = -1;
        private double offset;
        // That time, and all that the game has run since. It cannot be earlier than this.
        private double earliest;

        public ServiceClock(Func<DateTimeOffset> device)
        {
            this.device = device;
        }

        public double Now()
        {
            lock (gate)
            {
                Advance();
                return now;
            }
        }

        /// <summary>For waits. It never goes back, and counts the time for which the device slept.</summary>
        public double Elapsed()
        {
            lock (gate)
            {
                Advance();
                return elapsed;
            }
        }

        public double DeviceIsAheadBy()
        {
            lock (gate)
            {
                Advance();
                return lastDeviceTime - now;
            }
        }

        /// <summary>A reply without a date leaves only the device's clock to go by.</summary>
        public void Set(DateTimeOffset? serviceTime)
        {
            lock (gate)
            {
                Advance();
                answeredAt = serviceTime?.ToUnixTimeSeconds() ?? lastDeviceTime;
                offset = answeredAt - lastDeviceTime;
                earliest = answeredAt;
                now = answeredAt;
            }
        }

        public JObject ToJson()
        {
            lock (gate)
            {
                Advance();
                var json = new JObject();
                json["now"] = now;
                json["device_time"] = lastDeviceTime;
                json["answered_at"] = answeredAt;
                json["offset"] = offset;
                json["earliest"] = earliest;
                return json;
            }
        }

        /// <summary>Takes a saved clock if that has heard from the service later than this one.</summary>
        public void Merge(JToken json)
        {
            lock (gate)
            {
                if (json.Member("now") != null && json.Number("answered_at") > answeredAt)
                {
                    now = json.Number("now");
                    lastDeviceTime = json.Number("device_time");
                    answeredAt = json.Number("answered_at");
                    offset = json.Number("offset");
                    earliest = json.Number("earliest");
                }
            }
        }

        private void Advance()
        {
            double steadyTime = steady.Elapsed.TotalSeconds;
            double deviceTime = DeviceTime();
            double ran = steadyTime - lastSteadyTime;
            double jumped = deviceTime - lastDeviceTime;
            double passed = jumped > ran + 1 ? jumped : ran;
            lastSteadyTime = steadyTime;
            lastDeviceTime = deviceTime;
            elapsed += passed;
            earliest += ran;

            // The device is either as wrong as it was, or has been corrected. The player gets the benefit of the doubt.
            double sooner = Math.Min(deviceTime, deviceTime + offset);
            double later = Math.Max(deviceTime, deviceTime + offset);
            if (later < earliest - LargestDrift)
            {
                // It has been set back, but still shows how much time passes. A leap is a try to correct it.
                now += passed < ShortestLeap ? passed : ran;
            }
            else
            {
                now = Math.Max(earliest, sooner < earliest - LargestDrift ? later : sooner);
            }
        }

        private double DeviceTime()
        {
            try
            {
                return device().ToUnixTimeMilliseconds() / 1000.0;
            }
            catch (Exception)
            {
                // Asking never throws, whatever clock the game has given.
                return DateTimeOffset.UtcNow.ToUnixTimeMilliseconds() / 1000.0;
            }
        }
    }
}
