using System;
using System.Collections.Generic;
using System.Globalization;
using System.IO;
using System.Linq;
using Newtonsoft.Json;
using Newtonsoft.Json.Linq;

namespace Entitled
{
    /// <summary>Reading JSON that may be anything. What is missing or of another type counts as absent.</summary>
    internal static class Json
    {
        /// <summary>An empty object unless the text is one.</summary>
        public static JObject Parse(string text)
        {
            try
            {
                var reader = new JsonTextReader(new StringReader(text ?? ""));
                reader.DateParseHandling = DateParseHandling.None;
                reader.MaxDepth = 32;
                return JObject.Load(reader);
            }
            catch (JsonException)
            {
                return new JObject();
            }
        }

        public static JToken Member(this JToken json, string name)
        {
            return (json as JObject)?[name];
        }

        public static IEnumerable<JProperty> Members(this JToken json, string name)
        {
            return (json.Member(name) as JObject)?.Properties() ?? Enumerable.Empty<JProperty>();
        }

        public static string Text(this JToken json, string name)
        {
            return (json.Member(name) as JValue)?.Value as string;
        }

        public static bool Flag(this JToken json, string name)
        {
            return true.Equals((json.Member(name) as JValue)?.Value);
        }

        public static double Number(this JToken json, string name)
        {
            object value = (json.Member(name) as JValue)?.Value;
            return value is long || value is double ? Convert.ToDouble(value) : 0;
        }

        public static DateTimeOffset? Date(this JToken json, string name)
        {
            var culture = CultureInfo.InvariantCulture;
            bool isDate =
                DateTimeOffset.TryParse(json.Text(name), culture, DateTimeStyles.AssumeUniversal, out var date);
            return isDate ? date : (DateTimeOffset?)null;
        }
    }
}
