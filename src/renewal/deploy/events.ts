import type { CertificateEvent } from '../../hooks/events.ts';
import type { Layout, SetFile } from '../../store/layout.ts';

/** What hooks are told of a certificate: its live names, or the timestamped names of one set. */
export function certificateEvent(
  { alias, names }: { alias: string; names: string[] },
  paths: Layout,
  timestamp?: number,
): CertificateEvent {
  const path = (name: SetFile): string => (timestamp === undefined ? paths.live(name) : paths.stamped(name, timestamp));
  return {
    domain: names[0] ?? alias,
    alias,
    names,
    keyFile: path('privkey.pem'),
    certFile: path('cert.pem'),
    fullchainFile: path('fullchain.pem'),
    chainFile: path('chain.pem'),
  };
}
