// What the command uses of undici. Its index would also load fetch, WebSocket, caches and mocks.

exports.Agent = require('undici/lib/dispatcher/agent.js');
Object.defineProperty(exports, 'ProxyAgent', {
  enumerable: true,
  get() {
    // ProxyAgent tunnels through this method, which only the index adds.
    require('undici/lib/dispatcher/dispatcher.js').prototype.connect = require('undici/lib/api/api-connect.js');
    return require('undici/lib/dispatcher/proxy-agent.js');
  },
});

// undici calls its SOCKS support experimental. The bundle fixes its version, and cron would mail the warning each time.
const { emitWarning } = process;
process.emitWarning = (warning, ...details) => {
  if (!String(warning).startsWith('SOCKS5 proxy support is experimental')) {
    emitWarning.call(process, warning, ...details);
  }
};
