// What lets C# await a WinRT call. An app gets it from its framework.

namespace System
{
    internal static class WindowsRuntimeSystemExtensions
    {
        public static Runtime.CompilerServices.TaskAwaiter<T> GetAwaiter<T>(
            this global::Windows.Foundation.IAsyncOperation<T> operation)
        {
            throw new NotImplementedException();
        }
    }
}
