using Entitled;
using UnityEngine;

/// <summary>Put it on an object that lives as long as the game. It works in the editor against `entitled
/// demo`.</summary>
public sealed class Paywall : MonoBehaviour
{
    public string Service = "http://127.0.0.1:8080";
    public GameObject ProFeature;
    public GameObject BuyButton;

    private EntitledClient client;

    /// <summary>For your "Restore purchases" button, and for after a purchase.</summary>
    public async void Restore()
    {
        Debug.Log($"Restore purchases: {await client.RefreshAsync()}");
    }

    private void OnEnable()
    {
        // In a build, use UnityGdkKeySource.ForUser(user), or for UWP new WinRtKeySource().
        var keys = new SimulatorKeySource("http://127.0.0.1:8081", "active");
        var options = new ClientOptions();
        options.Store = new FileStateStore(Application.persistentDataPath + "/entitled");
        options.OnError = error => Debug.LogWarning(error);
        client = new EntitledClient(Service, keys, options);
        client.Changed += (entitlement, answer) => Show();
        Show();
        // The saved answers come as changes.
        client.StartAsync();
    }

    private void OnApplicationPause(bool isPaused)
    {
        if (!isPaused)
        {
            client.Resume();
        }
    }

    // Without this, the client would go on running in the editor after Play mode has ended.
    private void OnDisable()
    {
        client.Dispose();
    }

    private void Show()
    {
        Answer pro = client.Get("pro");
        ProFeature.SetActive(pro.IsEntitled);
        BuyButton.SetActive(pro.Advice == Advice.Offer);
    }
}
