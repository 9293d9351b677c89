/** The compiled text of preload.cts. `embed-preload.js` writes this module after each build. */
export declare const PRELOAD_TEXT: string;
