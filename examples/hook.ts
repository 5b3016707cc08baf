// In config.yaml: "hook: ./hook.js".
import { copyFile } from 'node:fs/promises';
import type { HookModule } from 'rehydrated';

export default {
  deployCert: ({ alias, fullchainFile }) => copyFile(fullchainFile, `${alias}.crt`),
} satisfies HookModule;
