export type { Answer, Answers } from "./answers.js";
export type { ConsumeResult } from "./consume.js";
export { Entitled, type FeedItem, type FeedOptions, type ReadOptions } from "./entitled.js";
export { EntitledError, type ErrorCode } from "./error.js";
export type { Admission } from "./gate.js";
export type { CallOptions, Connection } from "./http.js";
export { type SignedAnswer, type TokenOptions, TokenVerifier, type VerifierOptions } from "./tokens.js";
export type { Consumed, Event, GrantRequest, NamedGrantRequest, Spending, Verdict } from "./types.js";
export { verifyWebhook } from "./webhooks.js";
