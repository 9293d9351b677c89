// Takes the place of node:test in Deno and workerd. The default export's `test` runs them all.

type Body = (t: { after(step: () => unknown): void }) => unknown;
const tests = new Map<string, Body>();

export function test(name: string, body: Body): void {
  tests.set(name, body);
}

export default {
  async test(): Promise<void> {
    for (const [name, body] of tests) {
      const steps: (() => unknown)[] = [];
      try {
        await body({ after: (step) => steps.push(step) });
      } finally {
        for (const step of steps) await step();
      }
      console.log(`passed: ${name}`);
    }
  },
};
