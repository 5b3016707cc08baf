import type { WebServer } from './web-server.ts';

/** By the name in `acme configure NAME` and `acme init --NAME`. Every run reads this list, so it loads no server. */
export const WEB_SERVERS: Record<string, () => Promise<WebServer>> = {
  nginx: async () => (await import('./nginx/nginx.ts')).nginx,
  apache: async () => (await import('./apache/apache.ts')).apache,
};
