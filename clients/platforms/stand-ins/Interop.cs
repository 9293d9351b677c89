// The one helper of C#/WinRT that is not in Windows' own metadata. Nothing here runs.

namespace WinRT.Interop
{
    internal static class InitializeWithWindow
    {
        public static void Initialize(object target, System.IntPtr window) => throw new System.NotSupportedException();
    }
}
