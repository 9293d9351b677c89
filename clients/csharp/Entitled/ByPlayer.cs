using System;
using System.Linq;
using System.Threading.Tasks;

namespace Entitled
{
    /// <summary>Asking with a player's token: the service keeps the keys, and each launch links new ones.</summary>
    internal sealed class ByPlayer
    {
        private static readonly string[] MayConcernOneKey = { "store_unavailable", "store_reply_invalid",
                                                              "key_rejected" };

        private readonly Service service;
        private readonly KeyMaker maker;
        private readonly PlayerState state;
        private readonly Action keep;
        private bool mustLink = true;

        public ByPlayer(Service service, KeyMaker maker, PlayerState state, Action keep)
        {
            this.service = service;
            this.maker = maker;
            this.state = state;
            this.keep = keep;
        }

        public async Task<Reply> AskAsync(Occasion occasion)
        {
            if (!mustLink && occasion != Occasion.Refresh)
            {
                Reply read = Take(await service.ReadAsync(occasion));
                if (!read.CallsForNewKeys)
                {
                    return read;
                }
            }
            mustLink = true;
            Reply linked = await maker.MakeAsync(keys => LinkAsync(keys, occasion));
            if (linked.LacksKeys)
            {
                Take(await service.ReadAsync(occasion));
            }
            return linked;
        }

        private async Task<Reply> LinkAsync(Keys keys, Occasion occasion)
        {
            Reply linked = Take(await service.LinkAsync(keys, occasion));
            mustLink = linked.Problem != null || linked.CallsForNewKeys;
            if (linked.Problem == null)
            {
                return linked;
            }
            Take(await service.ReadAsync(occasion));
            if (keys.Count == 2 && MayConcernOneKey.Contains(linked.Problem))
            {
                return await LinkOneAloneAsync(keys, occasion, linked.Problem) ?? linked;
            }
            return linked;
        }

        // One of the Store's two APIs may be down. Null if neither key is taken.
        private async Task<Reply> LinkOneAloneAsync(Keys keys, Occasion occasion, string problem)
        {
            foreach (var alone in new[] { new Keys(keys.Purchase, ""), new Keys("", keys.Collections) })
            {
                Reply linked = Take(await service.LinkAsync(alone, occasion));
                if (linked.Problem == null)
                {
                    // The service says key_empty, which would send the player to sign in.
                    foreach (string name in linked.Undecided.Keys.ToList())
                    {
                        linked.Undecided[name] = problem;
                    }
                    return linked;
                }
            }
            return null;
        }

        private Reply Take(Reply reply)
        {
            if (reply.Problem != null)
            {
                return reply;
            }
            if (state.Accounts.Count == 0)
            {
                state.Accounts.Add(new Account());
            }
            // There are several only if the game used to check by key.
            foreach (var account in state.Accounts)
            {
                state.Take(account, reply);
            }
            state.Token = new SignedToken(reply.Body.Text("token"));
            keep();
            return reply;
        }
    }
}
