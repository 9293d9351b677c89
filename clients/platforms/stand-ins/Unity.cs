// As much of Unity and its GDK package as the key source and the sample need to compile. Nothing here runs.

using System;

namespace Unity.XGamingRuntime
{
    public sealed class XStoreContext
    {
    }

    public sealed class XUserHandle
    {
    }

    public delegate void KeyMade(int hresult, string token);

    public static class SDK
    {
        public static int XStoreCreateContext(XUserHandle user,
                                              out XStoreContext store) => throw new NotSupportedException();

        public static void XStoreCloseContextHandle(XStoreContext store) => throw new NotSupportedException();

        public static int XStoreGetUserPurchaseIdAsync(XStoreContext store, string ticket, string userId,
                                                       KeyMade done) => throw new NotSupportedException();

        public static int XStoreGetUserCollectionsIdAsync(XStoreContext store, string ticket, string userId,
                                                          KeyMade done) => throw new NotSupportedException();
    }
}

namespace UnityEngine
{
    public class MonoBehaviour
    {
    }

    public abstract class GameObject
    {
        public abstract void SetActive(bool isActive);
    }

    public static class Application
    {
        public static string persistentDataPath => throw new NotSupportedException();
    }

    public static class Debug
    {
        public static void Log(object message) => throw new NotSupportedException();

        public static void LogWarning(object message) => throw new NotSupportedException();
    }
}
