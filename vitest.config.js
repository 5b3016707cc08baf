import { defineConfig } from 'vitest/config';

export default defineConfig({
  define: { BUILD: JSON.stringify({ version: '0.0.0', commit: 'source' }) },
  test: { include: ['test/**/*.test.ts'], testTimeout: 120_000, hookTimeout: 120_000, maxWorkers: 3 },
});
